/** Clients in threads of their own, all on one CPU, send as fast as they are allowed to. */

import { isMainThread, Worker, workerData } from "node:worker_threads";
import { loadLibrary } from "../../ffi/library.ts";
import { ArbiterClient, type ClientHandle } from "../../mod.ts";
import { sleep, until } from "../../tests/support/wait.ts";
import { perSecond } from "../measure.ts";
import { PACKET, type Setup, startArbiter, weightsOf } from "./experiment.ts";
import { UdpSocket } from "./udp.ts";

interface Job {
  readonly index: number;
  readonly udp?: boolean;
  readonly handle?: ClientHandle;
  /** The packets that this client has sent. */
  readonly sent: Float64Array;
}

/** The most packets that a client on a socket sends between two looks at its grants. */
const BATCH = 256;

function send({ index, udp, handle, sent }: Job): never {
  const client = handle && new ArbiterClient(handle);
  const socket = udp ? UdpSocket.senderFor(index) : undefined;
  const step = (): number => {
    const allowed = client?.drain() ?? BATCH;
    // The arbiter decides on the next packets while these are sent.
    while (client?.submit(PACKET));
    let count = 0;
    for (let left = allowed; socket && left > 0; left--) count += Number(socket.send());
    return socket ? count : allowed;
  };
  while (true) sent[0] += step();
}

async function main(setup: Setup): Promise<void> {
  const clients = weightsOf(setup).map((weight) => ({ weight }));
  const arbiter = await startArbiter(setup, { clients, queue: setup.udp ? BATCH : 1024 });
  const jobs = clients.map((_, index): Job => {
    if (setup.udp) UdpSocket.receiverFor(index);
    const sent = new Float64Array(new SharedArrayBuffer(8));
    return { index, udp: setup.udp, handle: arbiter?.handles[index], sent };
  });
  for (const job of jobs) new Worker(new URL(import.meta.url), { workerData: job });
  await until(() => jobs.every(({ sent }) => sent[0] > 0), "every client to send", 120_000);
  await sleep(setup.warmUp * 1000);
  const rate = await perSecond(
    () => jobs.reduce((sum, { sent }) => sum + sent[0], 0),
    setup.seconds,
  );
  console.log(JSON.stringify({ mpps: rate / 1e6 }));
  Deno.exit();
}

loadLibrary();
if (isMainThread) await main(JSON.parse(Deno.args[0]));
else send(workerData);
