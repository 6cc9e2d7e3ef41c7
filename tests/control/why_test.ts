/** What the status says of each flow, from the real data path on a simulated clock. */

import assert from "node:assert/strict";
import { Algorithms } from "../../switch/control/algorithms.ts";
import { assembleStatus } from "../../switch/control/status.ts";
import { DEFAULT_SPACING } from "../../switch/arbiter/plan.ts";
import { Rig } from "../datapath/limit/rig.ts";
import { assertNear } from "../support/connections.ts";

const algorithms = new Algorithms(
  { settings: { spacing: DEFAULT_SPACING } },
  "inline",
  new AbortController().signal,
);

async function statusOf(rig) {
  const ports = [...rig.records];
  for (const port of ports) {
    port.link = undefined;
    port.algorithm = await algorithms.prepare(port.spec.algorithm ?? "fifo", {});
    port.link = rig.planOf(port.spec.name);
  }
  const reports = Promise.resolve(rig.threads.map(({ bridge }) => bridge.ports.report()));
  const tenants = [...new Set(ports.flatMap(({ tenant }) => tenant?.spec ?? []))];
  return assembleStatus({ classes: [{}] }, ports, tenants, reports, algorithms);
}

/** Opens the senders and `out`. Those in `greedy` keep a backlog, and `each` may send more. */
async function outcome({ senders, tenants = [], link, greedy, each = (_rig, _ms) => {} }) {
  await using rig = new Rig();
  for (const tenant of tenants) rig.setTenant(tenant);
  rig.open(...senders.map((spec) => `memory:${spec}`), link);
  const flows = [...greedy].map((name) => [name, "out"]);
  rig.saturate(flows, 1200, { stepMs: 1, queued: 20, each: (ms) => each(rig, ms) });
  const status = await statusOf(rig);
  const out = status.ports.at(-1);
  const by = (key) => Object.fromEntries(out.flows.map((flow) => [flow.from, flow[key]]));
  return { status, out, by, notes: out.notes.map(({ code }) => code) };
}

const link = (algorithm = "qfq+") => `sink:out,rate=10mbit,algorithm=${algorithm}`;

const CASES = {
  "a lone sender has the link's rate, and an idle one no cause": {
    senders: ["a", "b"],
    greedy: "a",
    why: { a: "rate", b: null },
  },
  "rivals have their weights, and a light sender what it asks for": {
    senders: ["a,weight=20", "b", "c,weight=20"],
    link: link("drr"),
    each: (rig, ms) => ms % 4 === 0 && rig.send("c", "out", 1, { length: 100 }),
    why: { a: "weight", b: "weight", c: "demand" },
  },
  "a floor is the cause only where it is more than the share by weight": {
    senders: ["a,floor=6mbit", "b,floor=1mbit", "c"],
    greedy: "abc",
    why: { a: "floor", b: "weight", c: "weight" },
  },
  "each limit is named": {
    tenants: ["t,limit=1mbit", "u,packet-limit=100pps"],
    senders: ["a,limit=1mbit", "b,packet-limit=100pps", "c,tenant=t", "d,tenant=u", "e"],
    greedy: "abcde",
    why: { a: "limit", b: "packet-limit", c: "tenant-limit", d: "tenant-packet-limit", e: "rate" },
  },
  "a limit above the share is not the cause": {
    senders: ["a,limit=8mbit", "b"],
    why: { a: "weight", b: "weight" },
  },
  "a limit that holds back one burst is not the cause": {
    senders: ["a,limit=2mbit"],
    greedy: "",
    each: (rig, ms) => ms === 1000 && rig.send("a", "out", 15),
    why: { a: "demand" },
  },
  "a limit that is filled is the cause, though the queue is often empty": {
    senders: ["a,limit=2mbit"],
    greedy: "",
    each: (rig, ms) => ms % 51 === 0 && rig.send("a", "out", 8),
    why: { a: "limit" },
  },
  "a link that is filled is the cause, though the queue is often empty": {
    senders: ["a"],
    greedy: "",
    each: (rig, ms) => ms % 4 === 0 && rig.send("a", "out", 3),
    why: { a: "rate" },
  },
  "a sender that nearly fills a link, and never waits, asks for no more": {
    senders: ["a"],
    greedy: "",
    each: (rig) => rig.send("a", "out", 1, { length: 1160 }),
    why: { a: "demand" },
  },
  "tenants have their floors and weights": {
    tenants: ["t,floor=6mbit", "u", "v"],
    senders: ["a,tenant=t", "b,tenant=t", "c,tenant=u", "d,tenant=v", "e,tenant=v"],
    greedy: "abcde",
    why: { a: "tenant-floor", b: "tenant-floor", c: "tenant-weight", d: "weight", e: "weight" },
  },
  "priorities starve a sender": {
    senders: ["a,priority=1", "b"],
    link: link("priority"),
    why: { a: "priority", b: "priority" },
  },
  "fifo ignores weights": {
    senders: ["a,weight=2", "b"],
    link: link("fifo"),
    why: { a: "algorithm", b: "algorithm" },
    notes: ["weights-ignored"],
  },
  "fifo ignores weights only within a tenant": {
    tenants: ["t"],
    senders: ["a,tenant=t,weight=2", "b,tenant=t", "c,weight=3"],
    link: link("fifo"),
    greedy: "abc",
    why: { a: "algorithm", b: "algorithm", c: "weight" },
    notes: ["algorithm-replaced", "weights-ignored"],
  },
  "with a floor, weights count under fifo too": {
    senders: ["a,floor=1mbit,weight=2", "b"],
    link: link("fifo"),
    why: { a: "weight", b: "weight" },
    notes: ["algorithm-replaced"],
  },
  "a receiver is slower than its link": {
    senders: ["a"],
    link: "memory:out,slots=4,rate=16mbit,algorithm=qfq+",
    greedy: "a",
    each: (rig) => rig.devices.out.tryReceive(),
    why: { a: "receiver" },
  },
  "a receiver's floor does not fit in the sender's limit": {
    senders: ["a,limit=1mbit"],
    link: `${link()},floor=2mbit`,
    greedy: "a",
    why: { a: "limit" },
    notes: ["floor-unused", "floor-ignored"],
  },
  "floors take the whole link": {
    senders: ["a,floor=10mbit", "b"],
    greedy: "a",
    why: { a: "floor", b: null },
    notes: ["no-guarantee"],
  },
};

for (const [name, { why, notes = [], ...scene }] of Object.entries(CASES)) {
  Deno.test(`why: ${name}`, async () => {
    const seen = await outcome({ link: link(), greedy: "ab", ...scene });
    assert.deepEqual(seen.by("why"), why);
    assert.deepEqual(seen.notes, notes);
  });
}

Deno.test("flows and tenants have their recent and guaranteed rates", async () => {
  const { status, by } = await outcome({
    tenants: ["t,weight=3"],
    senders: ["a,tenant=t,weight=2", "b,tenant=t", "c", "d,floor=6mbit"],
    link: link(),
    greedy: "abc",
  });
  const assertMbit = (got, due, within) =>
    Object.entries(due).forEach(([name, mbit]) => assertNear(got[name] / 1e6, mbit, within));
  assertMbit(by("recentRate"), { a: 5, b: 2.5, c: 2.5, d: 0 }, 0.1);
  assertMbit(by("guaranteedRate"), { a: 2, b: 1, c: 1, d: 6 }, 1e-9);
  assertNear(by("recentPacketRate").a, 5e6 / 8 / 1514, 10);
  assertNear(status.tenants[0].recentRate, 7.5e6, 0.1e6);
  assert.equal(status.tenants[0].sent.bytes, by("sent").a.bytes + by("sent").b.bytes);
});

Deno.test("a flow's recent rate and its cause go within 1.1 s of its last frame", async () => {
  await using rig = new Rig();
  rig.open("memory:a", link());
  rig.saturate([["a", "out"]], 100, { queued: 1 });
  rig.run(110, 10e6);
  assert.partialDeepStrictEqual((await statusOf(rig)).ports[1].flows, [
    { recentRate: 0, why: null },
  ]);
});

Deno.test("a limit lowers a flow's guarantee, and adds to its bound", async () => {
  await using rig = new Rig();
  rig.open("memory:a", "memory:b", `${link()},weight=3`);
  const flow = async () => (await statusOf(rig)).ports[2].flows[0];
  const free = await flow();
  assert.partialDeepStrictEqual(free, { guaranteedRate: 5e6, guaranteedPacketRate: null });

  rig.set("a", { limit: "4mbit", "packet-limit": "400pps" });
  const limited = await flow();
  assert.partialDeepStrictEqual(limited, { guaranteedRate: 3e6, guaranteedPacketRate: 300 });
  assertNear(limited.delayBound - free.delayBound, 3 * (1522 * 8 / 3e6 + 1 / 300) + 0.004, 1e-9);

  // A floor that would take the whole limit is left out of it.
  rig.set("b", { floor: "4mbit" });
  assert.equal((await flow()).guaranteedRate, 3e6);

  // One that fits can still take all that its tenant gets of the limit.
  rig.setTenant("t");
  rig.open("sink:c,weight=9");
  rig.set("b", { floor: "3mbit", tenant: "t" });
  rig.set("out", { tenant: "t" });
  rig.saturate([["a", "out"]], 10);
  const [out] = (await statusOf(rig)).ports.slice(2);
  assert.partialDeepStrictEqual(out.flows[0], { guaranteedRate: 0, delayBound: null });
  assert.match(out.notes[0].text, /frames from a have no guarantee, .* none of a limit/);
});

Deno.test("a limited sender's flows say whose queue settings they follow", async () => {
  await using rig = new Rig();
  rig.open("memory:a,limit=5mbit,target=7ms", "sink:open", "sink:slow,rate=1mbit");
  rig.open("sink:fast,rate=9mbit", "sink:chosen,queue=70");
  rig.send("a", "all");
  rig.run();
  const [a, ...links] = (await statusOf(rig)).ports;
  assert.partialDeepStrictEqual(a, {
    qdisc: "fifo",
    limitQueue: { qdisc: "fq_codel", codel: { target: 0.007 } },
  });
  assert.deepEqual(links.map(({ flows }) => flows[0].queuedBy), ["limit", "link", "limit", "link"]);
});

Deno.test("weights that divide a limit are not said to be doing nothing", async () => {
  await using rig = new Rig();
  rig.open("memory:a", "memory:b,weight=3", "memory:up,algorithm=qfq+");
  rig.send("a", "up");
  rig.send("b", "up");
  rig.run(10, 1e5);
  const notes = async () => (await statusOf(rig)).ports[2].notes.map(({ code }) => code);
  assert.deepEqual(await notes(), ["not-congested"]);
  rig.set("up", { limit: "5mbit" });
  assert.deepEqual(await notes(), []);
});

Deno.test("a floor that counts nowhere is noted", async () => {
  await using rig = new Rig();
  rig.setTenant("t,floor=1mbit");
  rig.open("memory:a,floor=1mbit", "memory:b,tenant=t", "memory:up", "sink:far,rate=9mbit,vlan=2");
  const notes = async () => (await statusOf(rig)).ports.flatMap(({ notes }) => notes);
  assert.deepEqual((await notes()).map(({ text }) => text.split(" is doing nothing")[0]), [
    "its floor",
    "its tenant's floor",
  ]);
  for (const keys of [{ rate: "9mbit" }, { rate: "", limit: "9mbit" }]) {
    rig.set("up", keys);
    assert.deepEqual(await notes(), []);
  }
});
