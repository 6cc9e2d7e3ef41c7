/** One thread keeps several clients backlogged, with the sizes and weights of the bare loops. */

import { loadLibrary } from "../../ffi/library.ts";
import { ArbiterClient } from "../../mod.ts";
import { Random } from "../../plugins/check/random.ts";
import { busyLink } from "../../plugins/check/trial.ts";
import { type Setup, startArbiter } from "./experiment.ts";

const LENGTHS = 1 << 16;

const setup: Setup = JSON.parse(Deno.args[0]);
const { weights, lengths: choices } = busyLink(setup.clients);
const random = new Random(1);
const lengths = Uint16Array.from({ length: LENGTHS }, () => random.pick(choices));

loadLibrary();
await using arbiter = await startArbiter(setup, {
  rate: "1000gbit",
  clients: Array.from({ length: setup.clients }, (_, at) => ({
    weight: weights[at % weights.length],
  })),
});
const clients = arbiter!.handles.map((handle) => new ArbiterClient(handle));

/** Returns the packets that were granted. */
function topUp(client: ArbiterClient, from: number): number {
  for (let next = from; client.submit(lengths[next & (LENGTHS - 1)]); next++);
  return client.drain();
}

function grantsPerSecond(seconds: number): number {
  const start = performance.now();
  let granted = 0;
  while (performance.now() - start < seconds * 1000) {
    for (let turn = 0; turn < 64; turn++) {
      granted += topUp(clients[turn % clients.length], granted & (LENGTHS - 1));
    }
  }
  return granted / (performance.now() - start) * 1000;
}

grantsPerSecond(setup.warmUp);
console.log(JSON.stringify({ mpps: grantsPerSecond(setup.seconds) / 1e6 }));
