/** Tenants and floors on one link, against the fluid model. */

import assert from "node:assert/strict";
import template from "../../plugins/template.ts";
import { Random } from "../../switch/tools/random.ts";
import { drr, fifo, priority, qfq, qfqPlus, seeds, wf2qPlus } from "../algorithms/links.ts";
import { fluidRates, randomTree } from "../support/fluid_tree.ts";
import { LARGEST, RATE, TreeLink } from "./tree_link.ts";

const FAIR = [drr, qfq, qfqPlus, wf2qPlus];

/** A random tree on a link that is fast enough for bundles, and has no floor to prevent them. */
function fastTree(random) {
  const { ports, tenants } = randomTree(random, RATE);
  for (const member of [...ports, ...tenants]) member.floor = undefined;
  return { ports, tenants, rate: 64e9 };
}

/** The same seeds on a slow link and on a fast one. */
function* randomTrees(count) {
  for (const make of [(random) => randomTree(random, RATE), fastTree]) {
    for (const seed of seeds(count)) {
      const random = new Random(seed);
      yield { seed, random, tree: make(random) };
    }
  }
}

function assertShares(got, { ports, tenants }, senders = [...ports.keys()], tolerance = 0.01) {
  const demands = ports.map((port, at) => ({ ...port, demand: senders.includes(at) ? RATE : 0 }));
  const due = fluidRates(RATE, demands, tenants).map((rate) => rate / RATE);
  const told = JSON.stringify({ got, due, ports, tenants });
  assert.ok(due.every((share, at) => Math.abs(share - got[at]) <= tolerance), told);
}

for (const algorithm of [...FAIR, priority]) {
  Deno.test(`${algorithm.name} gives each port of a random tree its due, whoever else sends`, () => {
    for (const { random, tree } of randomTrees(12)) {
      const link = new TreeLink(algorithm, tree);
      const sizes = tree.ports.map(() => random.pick([[1500, 1500], [60, 1500], [400, 600]]));
      const lengthOf = (flow) => random.between(...sizes[flow]);
      for (let phase = 0; phase < 2; phase++) {
        const senders = [...tree.ports.keys()].filter((at) => at < 1 || random.fraction() < 0.7);
        link.runGreedy(4000, { senders, lengthOf });
        assertShares(link.runGreedy(12_000, { senders, lengthOf }), tree, senders);
      }
    }
  });
}

for (const algorithm of FAIR) {
  Deno.test(`${algorithm.name} keeps a random tree's shares through a rebuild every few packets`, () => {
    for (const { random, tree } of randomTrees(4)) {
      const link = new TreeLink(algorithm, tree, 4);
      const period = random.between(3, 9);
      const after = (sent) => sent % period === 0 && link.rebuild();
      assertShares(link.runGreedy(2500, { after }), tree);
    }
  });
}

/** Plays bursts and pauses. Returns each flow's worst lag behind its guaranteed share, in bytes. */
function worstLags(link, random) {
  const { shares } = link;
  const lags = shares.map(() => 0);
  const backlogs = shares.map(() => 0);
  const dues = [];
  const onGrant = (flow, length, ticket) => {
    backlogs[flow] -= length;
    lags[flow] = Math.max(lags[flow], link.now / link.byteTime + length - dues[ticket]);
  };
  const small = shares.map(() => random.pick([60, 700, LARGEST]));
  for (let event = 0; event < 400; event++) {
    const all = random.fraction() < 0.1;
    for (const flow of all ? shares.keys() : [random.between(0, shares.length - 1)]) {
      for (let count = random.pick([1, 1, 2, 32]); count > 0; count--) {
        const length = random.pick([small[flow], small[flow], LARGEST]);
        if (!link.submit(flow, length, dues.length)) break;
        backlogs[flow] += length;
        dues.push(link.now / link.byteTime + backlogs[flow] / shares[flow]);
      }
    }
    const end = link.now + link.byteTime * random.pick([0, 1, 1500, 20_000, 100_000]);
    for (link.step(onGrant); link.wakeAt <= end; link.step(onGrant)) link.now = link.wakeAt;
    link.now = end;
  }
  return lags;
}

for (const algorithm of FAIR) {
  Deno.test(`${algorithm.name} keeps every flow of a random tree within its bound`, () => {
    for (const { seed, random, tree } of randomTrees(25)) {
      const link = new TreeLink(algorithm, tree);
      const { bounds, shares } = link;
      const due = fluidRates(RATE, tree.ports, tree.tenants);
      worstLags(link, random).forEach((lag, flow) => {
        const told = JSON.stringify({ seed, flow, lag, bound: bounds[flow], ...tree });
        assert.ok(Math.abs(shares[flow] * RATE - (tree.ports[flow].floor ?? due[flow])) < 1, told);
        // Floors can leave a port nothing.
        assert.ok(shares[flow] === 0 ? bounds[flow] === null : lag <= bounds[flow], told);
      });
    }
  });
}

for (const algorithm of [...FAIR, fifo, priority, template]) {
  Deno.test(`under ${algorithm.name}, a floor's bound is met and does not grow with the crowd`, () => {
    for (const others of [1, 60]) {
      const crowd = Array.from({ length: others }, (_, at) => {
        return { weight: 100, priority: 7, floor: at % 2 ? 200e3 : undefined };
      });
      const link = new TreeLink(algorithm, { ports: [{ floor: RATE / 4 }, ...crowd] });
      assert.equal(link.bounds[0], 2 * LARGEST * 4 + LARGEST);
      assert.ok(worstLags(link, new Random(others))[0] <= link.bounds[0]);
    }
  });
}

for (const algorithm of [fifo, template]) {
  Deno.test(`tenants and floors hold under ${algorithm.name}`, () => {
    const tenants = [{ name: "a", weight: 3 }, { name: "b", weight: 1 }];
    const ports = [{ tenant: "a" }, { tenant: "a" }, { tenant: "b" }, { floor: RATE / 2 }];
    assertShares(new TreeLink(algorithm, { ports, tenants }).runGreedy(8000), { ports, tenants });
  });
}

Deno.test("a floor is a least share, and no addition to the share by weight", () => {
  const ports = [{ floor: RATE / 2 }, {}, {}, {}];
  const link = new TreeLink(qfqPlus, { ports });
  const sharesOf = (
    senders,
  ) => (link.runGreedy(2000, { senders }), link.runGreedy(6000, { senders }));
  const rounded = (shares) => shares.map((share) => Math.round(100 * share));
  assert.deepEqual(rounded(sharesOf([0, 1, 2, 3])), [50, 17, 17, 17]);
  assert.deepEqual(rounded(sharesOf([0, 1])), [50, 50, 0, 0]);
  assert.deepEqual(rounded(sharesOf([1, 2])), [0, 50, 50, 0]);
});

Deno.test("priority ranks the tenants by theirs, and the ports within each by theirs", () => {
  const tenants = [{ name: "high", priority: 1 }, { name: "low" }];
  const ports = [
    { tenant: "high" },
    { tenant: "high", priority: 1 },
    { tenant: "low", priority: 7, floor: RATE / 10 },
    { tenant: "low" },
  ];
  const link = new TreeLink(priority, { ports, tenants });
  const shares = link.runGreedy(3000, { after: (sent) => sent % 50 === 0 && link.rebuild() });
  assert.deepEqual(shares.map((share) => Math.round(10 * share)), [0, 9, 1, 0]);
  assert.ok(shares[0] + shares[3] < 0.01, `${shares}`);
});

Deno.test("a plugin's wrong answer inside the tree is a fault, and says where", () => {
  const tenants = [{ name: "a" }];
  const answering = (wrongFor) => ({
    name: "wrong",
    create(link) {
      const scheduler = drr.create(link);
      const dequeue = () => link.flows.length === wrongFor ? 9 : scheduler.dequeue();
      return { enqueue: (flow, length) => scheduler.enqueue(flow, length), dequeue };
    },
  });
  const ports = [{ tenant: "a" }, { tenant: "a" }, { tenant: "a" }, {}, {}, {}];
  for (const [count, where] of [[3, /9 inside a tenant/], [4, /9 among the tenants/]]) {
    assert.throws(() => new TreeLink(answering(count), { ports, tenants }).runGreedy(9), where);
  }
});

/** The lengths that the top scheduler is told, and that it is promised at most, of greedy tenants. */
function toldAmongTenants({ rate, length, floor, isPlugin }) {
  const told = { lengths: new Set(), longest: 0 };
  const algorithm = isPlugin ? { ...drr } : drr;
  const { create } = drr;
  using stack = new DisposableStack();
  stack.defer(() => void (algorithm.create = create));
  algorithm.create = (link) => {
    const scheduler = create(link);
    if (link.flows[0].capacity > 2) return scheduler;
    told.longest = link.flows[0].maxLength;
    return {
      enqueue(flow, length) {
        if (flow === 0) told.lengths.add(length);
        scheduler.enqueue(flow, length);
      },
      dequeue: () => scheduler.dequeue(),
    };
  };
  const ports = [{ tenant: "a" }, { tenant: "a" }, { floor }];
  const link = new TreeLink(algorithm, { ports, tenants: [{ name: "a" }], rate }, 256);
  link.runGreedy(20, { lengthOf: () => length });
  return [Math.max(...told.lengths), told.longest];
}

Deno.test("a tenant's packets are bundled only on a fast link without floors or a plugin", () => {
  assert.deepEqual(toldAmongTenants({ rate: 1e9, length: 60 }), [60, LARGEST]);
  assert.deepEqual(toldAmongTenants({ rate: 10e9, length: 60 }), [360, LARGEST + 312]);
  assert.deepEqual(toldAmongTenants({ rate: 10e9, length: 1500 }), [1500, LARGEST + 312]);
  assert.deepEqual(toldAmongTenants({ rate: 1e12, length: 1500 }), [4500, LARGEST + 4096]);
  assert.deepEqual(toldAmongTenants({ rate: 1e12, length: 1 }), [42, LARGEST + 4096]);
  assert.deepEqual(toldAmongTenants({ rate: 1e12, length: 60, floor: 1e9 }), [60, LARGEST]);
  assert.deepEqual(toldAmongTenants({ rate: 1e12, length: 60, isPlugin: true }), [60, LARGEST]);
});

Deno.test("a plugin that names an empty flow inside a tenant is at fault", () => {
  const stuck = {
    name: "stuck",
    create: (link) =>
      link.flows.length === 3 ? { enqueue() {}, dequeue: () => 1 } : drr.create(link),
  };
  const ports = [{ tenant: "a" }, { tenant: "a" }, { tenant: "a" }];
  const link = new TreeLink(stuck, { ports, tenants: [{ name: "a" }] });
  assert.throws(() => link.runGreedy(1, { senders: [0] }), /1 inside a tenant/);
});
