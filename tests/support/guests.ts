/** The far end of a port called `vm`, for each kind of port that can have one. */

import { execFileSync } from "node:child_process";
import { Switch } from "../../mod.ts";
import { Peer } from "../ports/netmap/peer.ts";
import { FrontEnd } from "./front_end.ts";
import { temporaryFolder } from "./process.ts";
import { StreamPeer } from "./stream_peer.ts";
import { portOf, receiveAll, sendAll } from "./switch.ts";
import { until } from "./wait.ts";

/** It reads nothing until it is asked to. */
export interface Guest {
  /** Waits for room as it must. */
  send(frames: Uint8Array[]): Promise<void>;
  next(): Promise<Uint8Array>;
  /** How many frames its ring takes unread, if that is a fixed number. */
  readonly holds?: number;
}

const RING = 256;

function ip(...commands: string[]) {
  for (const command of commands) execFileSync("ip", command.split(" "));
}

function guestOn(port): Guest {
  return {
    send: (frames) => sendAll(port, frames),
    next: async () => (await receiveAll(port, 1))[0],
  };
}

/** A second switch plays the guest. Its MTU is larger, so that it can send oversize frames. */
async function guestBehind(name: string, stack) {
  const far = stack.use(await Switch.start({ ports: [`packet:${name},mtu=9000`], log() {} }));
  return guestOn(await far.addMemoryPort("end,mtu=9000,slots=8192"));
}

const GUESTS = {
  async memory(running, keys) {
    return { ...guestOn(await running.addMemoryPort(`vm,slots=${RING}${keys}`)), holds: RING };
  },

  async stream(running, keys, stack) {
    const path = stack.use(temporaryFolder()).file("vm");
    await running.addPort(`stream:${path}${keys}`);
    const peer = stack.use(await StreamPeer.connect(path));
    return { send: (frames) => peer.send(...frames), next: () => peer.receive() };
  },

  async "vhost-user"(running, keys, stack) {
    const path = stack.use(temporaryFolder()).file("vm");
    await running.addPort(`vhost-user:${path}${keys}`);
    const guest = stack.use(new FrontEnd({ ringSize: RING }));
    await guest.attach(path);
    guest.offerBuffers();
    const hasRoom = () => (guest.tx.collectAll(), guest.tx.freeDescriptors > 0);
    const take = () => (guest.offerBuffers(), guest.tryReceive()?.frame);
    return {
      holds: RING,
      async send(frames) {
        for (const frame of frames) {
          if (guest.tx.freeDescriptors === 0) await until(hasRoom);
          guest.send(frame);
        }
      },
      next: async () => take() ?? await until(take),
    };
  },

  async netmap(running, keys, stack) {
    await running.addPort(`netmap:vm{1,name=vm,slots=${RING}${keys}`);
    const peer = stack.use(new Peer("vm}1"));
    return {
      holds: RING - 1,
      async send(frames) {
        let sent = 0;
        await until(() => (sent += peer.send(frames.slice(sent))) === frames.length);
      },
      async next() {
        if (peer.received.length === 0) await until(() => peer.receive().length);
        return peer.received.shift().frame;
      },
    };
  },

  async tap(running, keys, stack) {
    ip("tuntap add vm mode tap", "link set vm mtu 9000 up");
    // A TAP that is open can be deleted only as a link.
    stack.defer(() => ip("link delete vm"));
    await running.addPort(`tap:vm${keys}`);
    return guestBehind("vm", stack);
  },

  async packet(running, keys, stack) {
    ip("link add vm mtu 9000 up type veth peer name far mtu 9000", "link set far up");
    stack.defer(() => ip("link delete vm"));
    await running.addPort(`packet:vm${keys}`);
    return guestBehind("far", stack);
  },
};

/**
 * The kinds to test in this process. tests/ports/kernel/guests_test.ts names the others, which need a
 * namespace of their own or a netmap device.
 */
export const KINDS = (Deno.env.get("GUEST_KINDS") ?? "memory,stream,vhost-user").split(",");

/** `keys` are more of the port's, each after a comma. `stack` ends the guest. */
export async function attachGuest(kind: string, running, stack, keys = ""): Promise<Guest> {
  const guest = await GUESTS[kind](running, keys, stack);
  await until(async () => (await portOf(running, "vm")).state !== "down", "the guest's port");
  // The port may have come up while that status was being gathered. The threads answer the next one
  // only after they have attached it.
  await running.status();
  return guest;
}
