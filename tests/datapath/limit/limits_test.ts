/** Limits on the real data path, on a simulated clock. */

import assert from "node:assert/strict";
import { Random } from "../../../switch/tools/random.ts";
import { assertNear, Bottleneck, ECT } from "../../support/connections.ts";
import { Rig } from "./rig.ts";

const SENDER = "slots=4096";

function assertRates(got, due, unit = "mbit") {
  got.forEach((rates, at) => assertNear(rates[unit], due[at], 0.005 * due[at] + 0.02));
}

/** The rates of backlogged flows, once the first burst is over. */
function steadyRates(rig, flows, ms = 1000, options = {}) {
  rig.saturate(flows, 100, options);
  return rig.saturate(flows, ms, options);
}

for (const arbiter of ["inline", "thread"]) {
  for (const qdisc of ["fq_codel", "fifo"]) {
    Deno.test(`receivers share a limit by their weights (${qdisc}, ${arbiter})`, async () => {
      await using rig = new Rig({ arbiter });
      rig.open(`memory:up,${SENDER},limit=50mbit,qdisc=${qdisc}`, "sink:a", "sink:b,weight=3");
      const flows = [["up", "a"], ["up", "b", { length: 700 }]];
      assertRates(steadyRates(rig, flows), [12.5, 37.5]);
      assert.equal(rig.report("up", "a").heldBy, "limit");
      assertRates(steadyRates(rig, flows.slice(0, 1)), [50]);
    });
  }
}

Deno.test("receivers share a limit by their tenants and floors", async () => {
  await using rig = new Rig();
  rig.setTenant("many");
  rig.open(`memory:up,${SENDER},limit=60mbit`, "sink:a,tenant=many", "sink:b,tenant=many,weight=3");
  rig.open("sink:c", "sink:d,floor=36mbit");
  const flows = ["a", "b", "c", "d"].map((to) => ["up", to]);
  assertRates(steadyRates(rig, flows, 2000), [3, 9, 12, 36]);
  assertRates(steadyRates(rig, flows.slice(0, 3), 2000), [7.5, 22.5, 30]);
});

Deno.test("receivers' floors count only while together they are below the limit", async () => {
  await using rig = new Rig();
  rig.setTenant("t,floor=5mbit");
  rig.open(`memory:vm,${SENDER},limit=10mbit`, "sink:a,floor=30mbit", "sink:b");
  rig.open("sink:idle", "sink:apart,vlan=2,floor=50mbit");
  const flows = [["vm", "a"], ["vm", "b"]];
  assertRates(steadyRates(rig, flows, 2000), [5, 5]);
  rig.set("a", { floor: "7mbit" });
  assertRates(steadyRates(rig, flows, 2000), [7, 3]);
  rig.set("idle", { tenant: "t" });
  assertRates(steadyRates(rig, flows, 2000), [5, 5]);
});

Deno.test("a slow or stalled receiver leaves its part of a limit to the others", async () => {
  await using rig = new Rig();
  rig.open(`memory:up,${SENDER},limit=50mbit`, "sink:slow,rate=5mbit", "memory:deaf", "sink:fast");
  const flows = ["slow", "deaf", "fast"].map((to) => ["up", to]);
  rig.saturate(flows, 1000);
  assertRates(rig.saturate(flows, 1000), [5, 0, 45]);
  assert.deepEqual(flows.map((flow) => rig.report(...flow).heldBy), [
    undefined,
    undefined,
    "limit",
  ]);
});

for (const algorithm of ["qfq+", "drr", "fifo", "priority"]) {
  Deno.test(`what a limited sender leaves of a link goes to the others (${algorithm})`, async () => {
    await using rig = new Rig();
    rig.open(`memory:a,${SENDER},limit=10mbit`, `memory:b,${SENDER}`);
    rig.open(`sink:out,rate=50mbit,algorithm=${algorithm}`);
    const rates = steadyRates(rig, [["a", "out"], ["b", "out"]], 1000, { queued: 20 });
    assertRates(rates, [10, 40]);
  });
}

Deno.test("a limit counts its own port's overhead, and not the link's", async () => {
  await using rig = new Rig();
  rig.open(`memory:a,${SENDER},limit=8mbit,overhead=100`, "sink:out,overhead=30");
  assertRates(steadyRates(rig, [["a", "out", { length: 100 }]]), [4]);
});

Deno.test("a packet limit counts frames, and with a limit both hold", async () => {
  await using rig = new Rig();
  rig.open(`memory:a,${SENDER},packet-limit=4kpps`, "sink:x", "sink:y,weight=3");
  const flows = [["a", "x"], ["a", "y", { length: 100 }]];
  assertRates(steadyRates(rig, flows), [1000, 3000], "pps");
  assert.equal(rig.report("a", "x").heldBy, "packet-limit");
  rig.set("a", { limit: "12mbit" });
  assertRates(steadyRates(rig, flows.slice(0, 1)), [12]);
  assertRates(steadyRates(rig, flows.slice(1)), [4000], "pps");
});

Deno.test("frames of mixed sizes fill a packet limit exactly", async () => {
  await using rig = new Rig();
  rig.open(`memory:a,${SENDER},packet-limit=2kpps`, "sink:x");
  const random = new Random(1);
  const each = () => {
    const shape = { length: random.pick([60, 60, 1514]), connection: random.between(1, 3) };
    rig.send("a", "x", 2, shape);
  };
  assertRates(steadyRates(rig, [["a", "x"]], 4000, { each, queued: 0 }), [2000], "pps");
});

for (const others of [["sink:y", "sink:z,trunk=5"], ["memory:y,slots=1", "memory:z,slots=1"]]) {
  Deno.test(`a flooded frame is charged once (beside ${others.join(" and ")})`, async () => {
    await using rig = new Rig();
    rig.open(`memory:a,${SENDER},limit=12mbit,vlan=5`, "sink:x,vlan=5");
    rig.open(...others.map((spec) => spec.includes("trunk") ? spec : `${spec},vlan=5`));
    const each = () => rig.send("a", "all", 20 - rig.queuedIn("a", "x"), { trafficClass: ECT });
    assertRates(steadyRates(rig, [["a", "x"]], 2000, { each, queued: 0 }), [12]);
  });
}

Deno.test("floods and unicast together stay within the limit", async () => {
  await using rig = new Rig();
  rig.open(`memory:a,${SENDER},limit=12mbit`, "sink:x", "sink:y", "sink:z");
  const each = (ms) => ms % 4 === 0 && rig.send("a", "all", 1, { length: 1000, connection: 2 });
  assertRates(steadyRates(rig, [["a", "x"]], 2000, { each }), [12]);
  assertNear(rig.sent("a", "z").frames, 2100 / 4, 2);
});

Deno.test("a sender below its limit waits for nothing, and one above it never bursts far", async () => {
  await using link = new Bottleneck("slots=8192", { sender: ",limit=12mbit" });
  link.pass(200, (step) => step % 20 === 0 && link.send());
  assert.ok(link.arrived.every(({ delay }) => delay < 0.11));
  assert.equal(link.report("a", "out").heldBy, undefined);
  link.pass(1000);
  link.arrived.length = 0;
  link.send({}, 100);
  link.pass(20);
  // 10 ms saved up, and 20 ms more, of a frame each millisecond. One grant is kept unspent, and the
  // tokens of the last 2 ms are not yet handed out.
  assertNear(link.arrived.length, 27, 1);
});

Deno.test("a limit queues with fq_codel, so a ping passes its own host's backlog", async () => {
  await using link = new Bottleneck("slots=8192", { sender: ",limit=12mbit" });
  link.pass(1500, (step) => {
    if (step % 8 === 0) link.send();
    if (step % 97 === 0) link.send({ connection: 2, length: 98 });
  });
  const delays = link.of(2).map(({ delay }) => delay).sort((a, b) => a - b);
  assert.ok(delays[delays.length >> 1] < 0.2 && delays.at(-1) < 2, `${delays}`);
  assert.ok(link.flow("a", "out").codel > 0);
  link.assertInOrder();
});

Deno.test("with qdisc=fifo, a limit keeps the order of arrival and drops only at the tail", async () => {
  await using link = new Bottleneck("slots=8192", { sender: ",limit=12mbit,qdisc=fifo,queue=50" });
  for (let connection = 1; connection <= 8; connection++) link.send({ connection }, 10);
  link.pass(100);
  assert.deepEqual(link.arrived.map(({ number }) => number), [...Array(50).keys()]);
  assert.deepEqual(link.flow("a", "out"), { sent: 50, queued: 0, "queue-full": 30 });
});

Deno.test("no change of limits loses or reorders a frame", async () => {
  const changes = [
    ...["", "5mbit", "40mbit", "1gbit"].map((limit) => ["a", { limit }]),
    ...["", "900pps", "90kpps"].map((rate) => ["a", { "packet-limit": rate }]),
    ...["", "t", "u"].map((tenant) => ["a", { tenant }]),
    ...["", "fifo"].flatMap((qdisc) => [["a", { qdisc }], ["out", { qdisc }]]),
    ...["", "8mbit"].map((rate) => ["out", { rate }]),
    ...["", "4096"].map((queue) => ["out", { queue }]),
    ["a", { overhead: "38" }],
  ];
  for (let seed = 0; seed < 6; seed++) {
    const calm = "target=1s,interval=10s";
    const arbiter = seed % 2 ? "thread" : "inline";
    await using link = new Bottleneck(`slots=8192,${calm}`, { sender: `,${calm}`, arbiter });
    link.setTenant("t,limit=7mbit");
    link.setTenant("u,packet-limit=3kpps");
    const random = new Random(seed);
    link.pass(600, (step) => {
      if (step % 30 === 0) link.set(...random.pick(changes));
      const shape = { connection: random.between(1, 4), length: random.pick([64, 1514]) };
      const queued = link.sent.length - link.arrived.length;
      if (queued < 40 && random.fraction() < 0.05) link.send(shape, random.between(1, 8));
    });
    link.pass(200);
    assert.equal(link.arrived.length, link.sent.length, JSON.stringify(link.flow("a", "out")));
    link.assertInOrder();
  }
});

Deno.test("a limit that is set or lowered holds at once, with no pause to pay for the past", async () => {
  for (const before of ["", "1gbit"]) {
    await using link = new Bottleneck("slots=1", { sender: before && `,limit=${before}` });
    link.isReading = false;
    link.send({}, 150);
    link.pass(5);
    link.set("a", { limit: "12mbit" });
    link.isReading = true;
    link.pass(40);
    const first = link.arrived.length;
    link.pass(40);
    // The bucket and the open requests may each hold 10 ms.
    assert.ok(first <= 60, `${first} frames in the first 40 ms`);
    assertNear(link.arrived.length - first, 40, 1);
  }
});

Deno.test("a throttled thread sleeps, and wakes in time to fill the limit", async () => {
  const cases = [
    [1, "size=1514", 200],
    [100, "size=1514", 510],
    [50, "size=60", 510],
    [50, "size=60,connections=1000", 510],
  ];
  for (const [mbit, shape, mostWakeUps] of cases) {
    await using rig = new Rig();
    rig.open(`source:a,${shape},to=02:00:00:00:00:02,limit=${mbit}mbit`, "sink:out");
    const [thread] = rig.threads;
    rig.run(100);
    const [start, before] = [rig.clock.now, rig.sent("a", "out").bytes];
    let wakeUps = 0;
    while (rig.clock.now < start + 4e9) {
      if (thread.sleepsUntil) wakeUps++;
      rig.step(thread.sleepsUntil ? thread.sleepsUntil - rig.clock.now : 20e3);
    }
    const seconds = (rig.clock.now - start) / 1e9;
    assertNear((rig.sent("a", "out").bytes - before) * 8 / 1e6 / seconds, mbit, 0.005 * mbit);
    assert.ok(wakeUps > 0 && wakeUps / seconds < mostWakeUps, `${wakeUps} wake-ups`);
  }
});

for (const keys of ["qdisc=fifo,queue=4", "target=500us,interval=10ms"]) {
  Deno.test(`with ${keys}, a short queue does not wait 2 ms for its tokens`, async () => {
    await using link = new Bottleneck("slots=8192", { sender: `,limit=100mbit,${keys}` });
    link.pass(200, () => link.send({}, 4 - (link.report("a", "out")?.queued ?? 0)), 0.05);
    assert.equal(link.report("a", "out").heldBy, "limit");
    assert.ok(link.arrived.every(({ delay }) => delay < 1));
  });
}

Deno.test("a limited sender's frames leave in batches, so that its thread can sleep", async () => {
  await using rig = new Rig().open("source:a,size=60,limit=48mbit,to=out", "sink:out");
  rig.run(100);
  // A frame's tokens accrue in each of these steps.
  const counts = Array.from({ length: 2000 }, () => (rig.step(10e3), rig.sent("a", "out").frames));
  // From the first batch to the last, as the one that is still to come would be missed.
  const [first, last] = [counts.lastIndexOf(counts[0]) + 1, counts.indexOf(counts.at(-1))];
  assertNear(first, 0, 210);
  assertNear(last, 2000, 210);
  assertNear(counts[last] - counts[first], last - first, 20);
  assert.ok(new Set(counts).size < 100, `it sent in ${new Set(counts).size} steps`);
});

Deno.test("a receiver with a short queue keeps its part of a limit, as a tenant's port does", async () => {
  const networks = [
    [["memory:a,limit=48mbit", "memory:b", "sink:x,weight=3,queue=4", "sink:y"], "a"],
    [["memory:a,tenant=t,weight=3", "memory:b,tenant=t", "sink:x,queue=4", "sink:y"], "b"],
  ];
  for (const [specs, rival] of networks) {
    await using rig = new Rig();
    rig.setTenant("t,limit=48mbit");
    rig.open(...specs);
    const flows = [["a", "x"], [rival, "y"]];
    assertRates(steadyRates(rig, flows, 300, { stepMs: 0.1, queued: 4 }), [36, 12]);
  }
});
