/** A switch in the test's own process, and questions about its status. */

import assert from "node:assert/strict";
import {
  type MemoryPort,
  type PortStatus,
  type Status,
  Switch,
  type SwitchOptions,
} from "../../mod.ts";
import { until } from "./wait.ts";

/** Every way to place the arbiter and spread the ports. */
export const MODES = (["inline", "thread", "auto"] as const)
  .flatMap((arbiter) => [1, 2, 4].map((threads) => ({ arbiter, threads })));

/** For `await using`: collects the log, and checks at the end that every frame is accounted for. */
export async function startSwitch(options: SwitchOptions = {}) {
  const lines: string[] = [];
  const started = await Switch.start({ log: (line) => lines.push(line), ...options });
  return Object.assign(started, {
    lines,
    [Symbol.asyncDispose]: async () => assertBalanced(await started.stop()),
  });
}

export function assertBalanced({ totals }: Status): void {
  const { received, copies, sent, queued, dropped } = totals;
  assert.equal(received + copies, sent + queued + dropped, `unbalanced: ${JSON.stringify(totals)}`);
}

export function portIn(status: Status, name: string): PortStatus {
  const port = status.ports.find((port) => port.name === name);
  assert.ok(port, `there is no port ${name}`);
  return port;
}

export async function portOf(running: { status(): Promise<Status> }, name: string) {
  return portIn(await running.status(), name);
}

export async function flowOf(running: { status(): Promise<Status> }, from: string, to: string) {
  return (await portOf(running, to)).flows.find((flow) => flow.from === from);
}

/** Sends each frame, waiting for room in the port's ring. */
export async function sendAll(port: MemoryPort, frames: Iterable<Uint8Array>): Promise<void> {
  for (const frame of frames) if (!port.send(frame)) await until(() => port.send(frame));
}

/** The next `count` frames; fails if they do not come. */
export async function receiveAll(port: MemoryPort, count: number): Promise<Uint8Array[]> {
  const frames: Uint8Array[] = [];
  await until(() => {
    for (let frame; frames.length < count && (frame = port.tryReceive());) frames.push(frame);
    return frames.length === count;
  }, `${count} frames on ${port.name}`);
  return frames;
}

/** Waits until the switch has taken in `received` frames in all and has none queued. */
export function settled(running: Switch, received: number): Promise<Status> {
  return until(async () => {
    const status = await running.status();
    return status.totals.received >= received && status.totals.queued === 0 ? status : undefined;
  }, `${received} frames to be received and none queued`);
}
