/**
 * The delays of a light client among greedy ones: from its `submit` until the packet is received
 * or, with no I/O, granted. One thread plays all the clients and the receiver, in turn.
 *
 * @module
 */

import { loadLibrary } from "../../ffi/library.ts";
import { SystemClock } from "../../ffi/thread.ts";
import { ArbiterClient } from "../../mod.ts";
import { percentile } from "../measure.ts";
import { PACKET, type Setup, startArbiter, weightsOf } from "./experiment.ts";
import { UdpSocket } from "./udp.ts";

const QUEUE = 256;

class Sender {
  /** Grants that it has not used yet. */
  #allowed = 0;
  readonly socket?: UdpSocket;
  readonly receiver?: UdpSocket;

  constructor(index: number, readonly client: ArbiterClient | undefined, udp = false) {
    this.receiver = udp ? UdpSocket.receiverFor(index) : undefined;
    this.socket = udp ? UdpSocket.senderFor(index) : undefined;
  }

  /** Keeps its queue full, and sends at most one packet, so that the others get their turns. */
  beGreedy(): void {
    const { client, socket } = this;
    if (client && this.#allowed < QUEUE) {
      while (client.submit(PACKET));
      this.#allowed += client.drain();
    }
    if (socket === undefined) this.#allowed = 0;
    else if ((client === undefined || this.#allowed > 0) && socket.send()) this.#allowed--;
  }

  /** Sends what has been granted, and returns how many packets have arrived. */
  arrivals(): number {
    const granted = this.client?.drain() ?? 0;
    if (this.receiver === undefined) return granted;
    for (let left = granted; left > 0; left--) this.socket!.send();
    return Number(this.receiver.receive());
  }

  offer(): boolean {
    return this.client?.submit(PACKET) ?? this.socket!.send();
  }
}

/** Microseconds. The probe's packets arrive in order, so each is known by its number. */
function measure(
  greedy: Sender[],
  probe: Sender,
  probeRate: number,
  seconds: number,
): Float64Array {
  const clock = new SystemClock();
  const times = new Float64Array(Math.ceil(probeRate * seconds));
  let [offered, arrived, turn, dueAt] = [0, 0, 0, clock.now];
  while (arrived < times.length) {
    clock.read();
    if (offered < times.length && clock.now >= dueAt && probe.offer()) {
      times[offered++] = clock.now;
      // Uneven steps keep the probe from falling in with the link's own rhythm.
      dueAt = clock.now + (0.5 + Math.random()) * 1e9 / probeRate;
    }
    for (let count = arrived < offered ? probe.arrivals() : 0; count > 0; count--, arrived++) {
      clock.read();
      times[arrived] = (clock.now - times[arrived]) / 1e3;
    }
    if (greedy.length > 0) greedy[turn = (turn + 1) % greedy.length].beGreedy();
  }
  return times;
}

const setup: Setup = JSON.parse(Deno.args[0]);
const clients = weightsOf(setup).map((weight) => ({ weight, maxLength: PACKET }));
loadLibrary();
const spacing = { scanInterval: "0.5us", drainInterval: "0.5us" };
await using arbiter = await startArbiter(setup, {
  clients,
  queue: QUEUE,
  ...setup.clients > 0 && spacing,
});
const greedy = clients.map((_, index) =>
  new Sender(index, arbiter && new ArbiterClient(arbiter.handles[index]), setup.udp)
);
const probe = greedy.pop()!;
measure(greedy, probe, setup.probeRate!, setup.warmUp);
const delays = measure(greedy, probe, setup.probeRate!, setup.seconds);
console.log(JSON.stringify({ p50: percentile(delays, 0.5), p98: percentile(delays, 0.98) }));
