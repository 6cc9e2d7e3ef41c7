/** Changes to a running switch. */

import assert from "node:assert/strict";
import { BUILT_IN_NAMES } from "../../switch/plugin_host/loader.ts";
import { Random } from "../../switch/tools/random.ts";
import { Backlog } from "../support/backlog.ts";
import { frame } from "../support/frames.ts";
import {
  addStations,
  assertShares,
  flowOf,
  portOf,
  sendAll,
  sharesOf,
  startSwitch,
} from "../support/switch.ts";
import { until } from "../support/wait.ts";

for (const mode of [{ arbiter: "inline", threads: 1 }, { arbiter: "thread", threads: 2 }]) {
  Deno.test(`1000 changes under a backlog lose and reorder nothing (${mode.arbiter})`, async () => {
    await using running = await startSwitch(mode);
    const backlog = await Backlog.start(running);
    const random = new Random(1);
    for (let change = 0; change < 1000; change++) {
      await running.setPort("out", { algorithm: random.pick(BUILT_IN_NAMES) });
      await running.setPort(random.pick(["a", "b", "c"]), {
        weight: random.between(1, 100),
        priority: random.between(0, 7),
      });
      if (change % 10 === 0) {
        await running.setPort("out", {
          rate: random.pick(["none", "50mbit", "1gbit"]),
          aggregate: random.pick([0, 4000]),
          queue: 512 + 7 * change,
        });
      }
      if (change % 50 === 0) await running.addPort("sink:passer");
      if (change % 50 === 25) await running.removePort("passer");
      await backlog.move(10);
    }
    assert.ok((await running.status()).totals.queued > 0);
    await backlog.finish();
  });
}

Deno.test("a new weight shows in the shares", async () => {
  await using running = await startSwitch({
    ports: ["source:a,size=1000,to=out", "source:b,size=1000,to=out", "sink:out,rate=20mbit"],
  });
  assertShares(await sharesOf(running, "out", 1000), { a: 1, b: 1 });
  await running.setPort("a", { weight: 4 });
  assertShares(await sharesOf(running, "out", 1000), { a: 4, b: 1 });
});

Deno.test("the bound follows the live weights, rate and aggregate, and the intervals", async () => {
  await using running = await startSwitch({
    ports: ["source:a,load=1kbit", "source:b,load=1kbit", "sink:out,algorithm=qfq,rate=10mbit"],
    scanInterval: "500us",
    drainInterval: "20us",
  });
  // QFQ's T-WFI is 6 Lk/φ here, and k is the number of largest frames in ΔA, or 1.
  async function assertBound(bytes, rate, k) {
    const { delayBound } = await flowOf(running, "a", "out");
    assert.equal(delayBound.toFixed(9), (bytes * 8 / rate + 500e-6 + (2 + k) * 20e-6).toFixed(9));
  }
  // fq_codel adds one more Lk/φ.
  await assertBound((6 + 1) * 1522 * 2, 10e6, 1);
  await running.setPort("out", { qdisc: "fifo" });
  await assertBound(6 * 1522 * 2, 10e6, 1);
  await running.setPort("b", { weight: "3" });
  await assertBound(6 * 1522 * 4, 10e6, 1);
  await running.setPort("out", { rate: "1gbit" });
  await assertBound(6 * 1522 * 4, 1e9, 41);
  await running.setPort("out", { aggregate: "5000" });
  await assertBound((6 + 1) * 5000 * 4, 1e9, 12);
});

Deno.test("a shorter queue keeps what waits already", async () => {
  await using running = await startSwitch();
  const backlog = await Backlog.start(running);
  await running.setPort("out", { queue: 2 });
  await backlog.finish();
});

Deno.test("a change that fails gives its reason and changes nothing", async () => {
  await using running = await startSwitch({ ports: ["sink:out,rate=1mbit"] });
  const before = await running.status();
  for (
    const [change, reason] of [
      [() => running.setPort("out", { weight: 5, rate: "fast" }), /'fast' is not a rate/],
      [() => running.setPort("out", { weight: 5, algorithm: "./none.ts" }), /no such file/],
      [() => running.setPort("out", { weight: 5, "option.x": 1 }), /qfq\+.*option/],
      [() => running.setPort("out", { mtu: 9000 }), /cannot be set on an open port/],
      [() => running.setPort("oot", { weight: 5 }), /did you mean 'out'/],
      [() => running.addPort("sink:out"), /Two ports have the name/],
      [() => running.addPort("stream:/no/such/folder/vm.sock"), /folder/],
      [() => running.removePort("in"), /no port called 'in'/],
    ]
  ) {
    await assert.rejects(change, reason);
    assert.deepEqual(await running.status(), before);
  }
});

Deno.test("what is queued from or for a port that is removed is counted", async () => {
  await using running = await startSwitch();
  const [a, b] = await addStations(running, "a", "b", "out,slots=1");
  await sendAll(a, Array(11).fill(frame({ from: 1, to: 3 })));
  await until(async () => (await running.status()).totals.queued === 10);
  await sendAll(b, Array(5).fill(frame({ from: 2, to: 3 })));
  await until(async () => (await running.status()).totals.queued === 15);
  await running.removePort("a");
  assert.equal((await portOf(running, "out")).drops["port-closed"], 10);
  await running.removePort("out");
  const { totals } = await running.status();
  assert.deepEqual(totals, { received: 19, copies: 0, sent: 1, queued: 0, dropped: 18 });
});

Deno.test("a name is the same with its accents composed or apart", async () => {
  await using running = await startSwitch({ ports: ["sink:bu\u0308ro"] });
  await running.setPort("bu\u0308ro", { weight: 2 });
  assert.equal((await portOf(running, "b\u00fcro")).weight, 2);
});

Deno.test("a source finds its sink by a name with its accents apart", async () => {
  const ports = ["sink:bu\u0308ro", "sink:other", "source:a,load=1mbit,to=bu\u0308ro"];
  await using running = await startSwitch({ ports });
  await until(async () => (await portOf(running, "b\u00fcro")).sent.frames > 10);
  assert.equal((await portOf(running, "other")).sent.frames, 0);
});
