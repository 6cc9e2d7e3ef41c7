/** What one port does, or fails to do, must not hurt the others. */

import assert from "node:assert/strict";
import { frame, numberOf } from "../support/frames.ts";
import {
  addStations,
  assertSharedByWeight,
  flowOf,
  portOf,
  receiveAll,
  sendAll,
  startSwitch,
} from "../support/switch.ts";
import { until } from "../support/wait.ts";

function numbered(count, shape) {
  return Array.from({ length: count }, (_, number) => frame({ ...shape, number }));
}

Deno.test("a receiver that has stopped costs only its own frames, and resumes fresh", async () => {
  await using running = await startSwitch();
  const [sender, stopped, reader] = await addStations(running, "a", "stopped,slots=16", "reader");
  const broadcasts = numbered(50_000, { from: 1 });
  for (let at = 0; at < broadcasts.length; at += 1000) {
    await sendAll(sender, broadcasts.slice(at, at + 1000));
    assert.equal(numberOf((await receiveAll(reader, 1000)).at(-1)), at + 999);
  }
  await until(async () => (await portOf(running, "stopped")).state === "stalled");
  const { queued, drops } = await flowOf(running, "a", "stopped");
  assert.deepEqual([queued, drops], [1024, { "queue-full": 50_000 - 1024 - 16 }]);

  await receiveAll(stopped, 16);
  await until(async () => (await flowOf(running, "a", "stopped")).drops.stale === 1024);
  sender.send(frame({ from: 1, to: 2, number: 1e6 }));
  assert.deepEqual((await receiveAll(stopped, 1)).map(numberOf), [1e6]);
  assert.equal((await portOf(running, "stopped")).state, "up");
});

Deno.test("many stalled receivers cannot use up a sender's buffers", async () => {
  await using running = await startSwitch();
  const stalled = Array.from({ length: 8 }, (_, index) => `s${index},slots=1,queue=8192`);
  const [sender, reader] = await addStations(running, "a", "reader", ...stalled);
  for (let to = 3; to < 11; to++) await sendAll(sender, numbered(9000, { from: 1, to }));
  for (let number = 0; number < 100; number++) {
    await sendAll(sender, [frame({ from: 1, to: 2, number })]);
    assert.equal(numberOf((await receiveAll(reader, 1))[0]), number);
  }
});

for (const arbiter of ["inline", "thread"]) {
  Deno.test(`a full ring and one more frame arrive with none to push them (${arbiter})`, async () => {
    await using running = await startSwitch({ arbiter, threads: 2 });
    const [a, b] = await addStations(running, "a,slots=64", "b,slots=64");
    const frames = numbered(65, { from: 1, to: 2 });
    await sendAll(a, frames);
    await until(async () => (await portOf(running, "b")).state === "stalled");
    assert.deepEqual(await receiveAll(b, 65), frames);
  });
}

const ABUSES = {
  "a million source addresses": (number) => frame({ from: 1000 + number, to: 9 }),
  "a broadcast storm": (number) => frame({ from: 9, number }),
  "empty, short and oversize frames": (number) => new Uint8Array([0, 13, 1600][number % 3]),
};

for (const [abuse, make] of Object.entries(ABUSES)) {
  Deno.test(`while one port sends ${abuse}, the others are served by weight`, async () => {
    await using running = await startSwitch({
      ports: [
        "source:a,size=1000,weight=100,to=out",
        "source:b,size=1000,weight=300,to=out",
        "sink:out,rate=20mbit",
      ],
    });
    const bad = await running.addMemoryPort("bad,slots=16384");
    const least = abuse.includes("million") ? 1e6 : 1e5;
    let number = 0;
    const sender = setInterval(() => {
      for (const end = number + 8000; number < end && bad.send(make(number));) number++;
    }, 1);
    try {
      await until(() => number >= least, "the frames to be taken", 120_000);
      await assertSharedByWeight(running, "out", { a: 1, b: 3 });
    } finally {
      clearInterval(sender);
    }
    const { totals, addresses } = await running.status();
    assert.ok(totals.dropped > least / 2 && addresses <= 32_768 + 3);
    assert.ok(running.lines.length <= 2, running.lines.join("\n"));
  });
}
