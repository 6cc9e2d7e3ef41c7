/**
 * The paper's set-up: clients in threads of their own send on their own UDP sockets, and one arbiter
 * shares a 20 Mbit/s link among them by weight. Run it with `deno run -A udp_clients.ts`.
 */

import { createSocket } from "node:dgram";
import { once } from "node:events";
import { isMainThread, Worker, workerData } from "node:worker_threads";
import { Arbiter, ArbiterClient, type ClientHandle } from "../../mod.ts";

const WEIGHTS = [1, 2, 5];
const LENGTH = 1000;
const SECONDS = 2;

interface Job {
  readonly handle: ClientHandle;
  readonly index: number;
  readonly port: number;
}

async function send({ handle, index, port }: Job): Promise<void> {
  const client = new ArbiterClient(handle);
  const socket = createSocket("udp4");
  const packet = new Uint8Array(LENGTH).fill(index);
  while (!client.stopped) {
    while (client.submit(LENGTH));
    client.wait();
    for (let granted = client.drain(); granted > 0; granted--) {
      await new Promise((sent) => socket.send(packet, port, "127.0.0.1", sent));
    }
  }
  socket.close();
}

async function main(): Promise<void> {
  const receiver = createSocket("udp4").bind(0, "127.0.0.1");
  await once(receiver, "listening");
  const packets = WEIGHTS.map(() => 0);
  receiver.on("message", (packet) => packets[packet[0]]++);

  const clients = WEIGHTS.map((weight) => ({ weight }));
  const arbiter = await Arbiter.start({ rate: "20mbit", clients });
  const ended = arbiter.handles.map((handle, index) => {
    const job: Job = { handle, index, port: receiver.address().port };
    return once(new Worker(new URL(import.meta.url), { workerData: job }), "exit");
  });

  while (packets.includes(0)) await once(receiver, "message");
  packets.fill(0);
  await new Promise((resolve) => setTimeout(resolve, SECONDS * 1000));
  WEIGHTS.forEach((weight, index) => {
    const megabits = packets[index] * LENGTH * 8 / SECONDS / 1e6;
    console.log(`weight ${weight}: ${megabits.toFixed(1)} Mbit/s`);
  });

  await arbiter.stop();
  await Promise.all(ended);
  receiver.close();
}

await (isMainThread ? main() : send(workerData));
