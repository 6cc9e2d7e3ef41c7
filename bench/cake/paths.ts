/**
 * Paths between two namespaces in a guest, through the switch or through one of Linux's qdiscs. Each
 * shapes on the way to the receiver, and charges a frame its length with the Ethernet header.
 *
 * @module
 */

import { IN_CHECKOUT } from "../../tests/support/checkout_guest.ts";
import type { Guest } from "../../tests/support/guest.ts";
import { RECEIVER_ADDRESS } from "../hosts.ts";

export const SENDER_ADDRESS = "10.0.0.1";
/** A busy second of the guest takes many real ones. */
export const PATIENT = { timeoutMs: 300_000 };

export const QDISCS: Record<string, (device: string, rate: number) => string> = {
  CAKE: (device, rate) => `tc qdisc add dev ${device} root cake bandwidth ${rate}bit raw`,
  "HTB + fq_codel": (device, rate) =>
    `tc qdisc add dev ${device} root handle 1: htb default 1
    tc class add dev ${device} parent 1: classid 1:1 htb rate ${rate}bit quantum 1514
    tc qdisc add dev ${device} parent 1:1 fq_codel`,
};

export interface Path {
  readonly shaper: string;
  readonly rate: number;
  /** Each names a namespace and its interface. */
  readonly sender: string;
  readonly receiver: string;
}

/** One switch carries all its paths, in a VLAN each, since Deno is slow to start in the guest. */
export async function startSwitch(guest: Guest, paths: readonly Path[]): Promise<void> {
  const ports = paths.map(({ sender, receiver, rate }, index) =>
    `--port tap:${sender},vlan=${index + 1} --port tap:${receiver},vlan=${
      index + 1
    },rate=${rate}bit`
  );
  const script = `${IN_CHECKOUT}
    deno run -A switch/main.ts ${ports.join(" ")} > /tmp/mysched.log 2>&1 &
    until grep -qs ready /tmp/mysched.log; do
      kill -0 $! || { cat /tmp/mysched.log; exit 1; }
      sleep 1
    done`;
  await guest.run(script, PATIENT);
}

/**
 * A promiscuous bridge forwards a clone of each frame, which belongs to no socket, as after a TAP or
 * a wire. Otherwise TCP would see its frames waiting in the qdisc, and hold back the next ones.
 */
export async function addBridge(
  guest: Guest,
  { shaper, rate, sender, receiver }: Path,
): Promise<void> {
  await guest.run(`set -e
    ip link add ${sender}.bridge up promisc on type bridge
    for end in ${sender} ${receiver}; do
      ip link add $end.near up master ${sender}.bridge type veth peer name $end
    done
    ${QDISCS[shaper](`${receiver}.near`, rate)}`);
}

export async function addHosts(guest: Guest, { sender, receiver }: Path): Promise<void> {
  for (const [name, address] of [[sender, SENDER_ADDRESS], [receiver, RECEIVER_ADDRESS]]) {
    await guest.run(`set -e
      ip netns add ${name}
      ip link set dev ${name} netns ${name} up
      ip -n ${name} address add ${address}/24 dev ${name}`);
  }
}
