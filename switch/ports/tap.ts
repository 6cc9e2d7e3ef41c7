/** `tap:NAME`: a TAP interface, made for the port unless it exists already. */

import * as errors from "../../ffi/errors.ts";
import { close, ioctl, ioctlValue, open, read, write } from "../../ffi/file.ts";
import {
  interfaceIndex,
  interfaceRequest,
  isInterfaceName,
  setInterfaceMtu,
  setInterfaceUp,
} from "../../ffi/interface.ts";
import { isWritable } from "../../ffi/poll.ts";
import { quote, UsageError } from "../errors.ts";
import { parseOnOff } from "../units.ts";
import { Drop } from "./drops.ts";
import { LONGEST_OFFLOADED_FRAME, NET_HEADER, Offload } from "./frame.ts";
import {
  type Attached,
  type Detached,
  type Device,
  type DeviceHost,
  Driver,
  type Inbox,
  type Outbox,
  type PortKind,
  settingsOf,
} from "./port.ts";
import type { PortSpec } from "./spec.ts";

const TUNSETIFF = 0x400454ca;
const TUNSETOFFLOAD = 0x400454d0;
const TUNSETVNETHDRSZ = 0x400454d8;
const IFF_TAP = 0x2;
const IFF_NO_PI = 0x1000;
const IFF_VNET_HDR = 0x4000;
/** TUN_F_CSUM, TUN_F_TSO4, TUN_F_TSO6 and TUN_F_TSO_ECN. */
const TUN_OFFLOADS = 0xf;

/** Each frame is a system call, so a short batch keeps the other ports from waiting long. */
const BATCH = 64;
const REOPEN_INTERVAL_MS = 250;

const KEYS = { offload: parseOnOff };

class TapDriver extends Driver {
  #refused = false;

  constructor(readonly fd: number) {
    super();
    this.headerSize = NET_HEADER;
    this.wakeFds = [fd];
  }

  receive(inbox: Inbox): void {
    for (let count = 0; count < BATCH && inbox.room > 0; count++) {
      const address = inbox.memory.address + inbox.spare() - NET_HEADER;
      const result = read(this.fd, address, NET_HEADER + LONGEST_OFFLOADED_FRAME + 1);
      if (result >= 0) inbox.addSpare(result - NET_HEADER);
      // The kernel took a frame that a virtio-net header cannot describe.
      else if (result === -errors.EINVAL) inbox.drop(Drop.BadOffload);
      else {
        if (!errors.isTemporary(result)) this.fault = "the interface was deleted";
        return;
      }
    }
  }

  room(): number {
    const room = this.#refused ? 0 : BATCH;
    this.#refused = false;
    return room;
  }

  send(outbox: Outbox): number {
    const { count, addresses, lengths } = outbox;
    for (let index = 0; index < count; index++) {
      const result = write(this.fd, addresses[index] - NET_HEADER, NET_HEADER + lengths[index]);
      if (result >= 0) continue;
      if ((this.#refused = errors.isTemporary(result))) return index;
      const isDown = result === -errors.EIO || result === -errors.EBADFD;
      outbox.reject(index, isDown ? Drop.LinkDown : Drop.SendError);
    }
    return count;
  }
}

class TapDevice implements Device<number> {
  readonly offloads: boolean;
  state: Attached<number> | Detached;
  #fd = -1;
  #reopening?: ReturnType<typeof setInterval>;

  constructor(readonly spec: PortSpec, readonly host: DeviceHost) {
    this.offloads = settingsOf(spec, KEYS).offload ?? true;
    this.state = this.#attach();
  }

  #attach(): Attached<number> {
    const { address: name, mtu } = this.spec;
    const existed = interfaceIndex(name) > 0;
    const fd = this.#fd = openTap(name);
    ioctl(fd, TUNSETVNETHDRSZ, new Uint8Array(Int32Array.of(NET_HEADER).buffer));
    ioctlValue(fd, TUNSETOFFLOAD, this.offloads ? TUN_OFFLOADS : 0);
    // An interface that someone else made keeps their settings.
    if (!existed) {
      setInterfaceMtu(name, mtu);
      setInterfaceUp(name);
    }
    return { attachment: fd, lanes: 1, accepts: this.offloads ? Offload.All : Offload.None };
  }

  /** Asks the descriptor, since the interface may have moved to another namespace. */
  trouble(): string | undefined {
    return isWritable(this.#fd) ? undefined : "the interface is down";
  }

  recover(fault: string): void {
    const fd = this.#fd;
    this.#fd = -1;
    this.state = { reason: `${fault}; waiting for a TAP interface of that name` };
    this.host.changed().then(() => close(fd));
    this.#reopening = setInterval(() => this.#reopen(), REOPEN_INTERVAL_MS);
  }

  #reopen(): void {
    if (interfaceIndex(this.spec.address) < 0) return;
    try {
      this.state = this.#attach();
    } catch (error) {
      return this.host.log(errors.messageOf(error));
    }
    clearInterval(this.#reopening);
    this.host.changed();
  }

  close(): void {
    clearInterval(this.#reopening);
    if (this.#fd < 0) return;
    // An interface that outlives us must not hand offloaded frames to its next user.
    ioctlValue(this.#fd, TUNSETOFFLOAD, 0);
    close(this.#fd);
  }
}

function openTap(name: string): number {
  const action = `open TAP interface ${quote(name)}`;
  const noDriver =
    "there is no /dev/net/tun; run 'modprobe tun', or pass the device to the container";
  const fd = errors.check(open("/dev/net/tun"), action, {
    [errors.ENOENT]: noDriver,
    [errors.ENODEV]: noDriver,
    [errors.EACCES]:
      "permission denied on /dev/net/tun; run as root, or give this user access to it",
  });
  const result = ioctl(fd, TUNSETIFF, interfaceRequest(name, IFF_TAP | IFF_NO_PI | IFF_VNET_HDR));
  if (result < 0) close(fd);
  errors.check(result, action, {
    [errors.EPERM]: "permission denied; run as root or with CAP_NET_ADMIN, or first make it with " +
      `'sudo ip tuntap add ${name} mode tap user $USER'`,
    [errors.EBUSY]: "another program or port has it open; close that, or choose another name",
    [errors.EINVAL]:
      "an interface of that name exists and is no single-queue TAP; choose another name",
  });
  return fd;
}

export const tap: PortKind<number> = {
  keys: KEYS,
  validate({ address }) {
    if (isInterfaceName(address)) return;
    throw new UsageError(
      `${
        quote(address)
      } is not an interface name: use up to 15 characters, without / : % or spaces`,
    );
  },
  open: (spec, host) => new TapDevice(spec, host),
  drive: (fd) => new TapDriver(fd),
};
