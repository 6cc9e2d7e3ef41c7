/** `mysched simulate` with `--qdisc`, TCP connections and pings. */

import assert from "node:assert/strict";
import { DOMParser } from "linkedom";
import { build } from "../support/packets.ts";
import { pcap } from "./captures.ts";
import { assertRefused, mysched, withFolder } from "./commands.ts";

const BOTH = "--algorithm qfq+ --qdisc fifo,fq_codel";
const LINK = "--rate 20mbit --duration 10s";
const FRAME_TIME = 1514 * 8 / 20e6;

/** Also checks that every frame is accounted for, and that no lag exceeds its bound. */
async function simulate(flags, folder = ".") {
  const { code, stdout, stderr } = await mysched(folder, `simulate --json ${flags}`);
  assert.equal(code, 0, stderr);
  const results = JSON.parse(stdout).algorithms;
  for (const flow of results.flatMap(({ flows }) => flows)) {
    assert.ok(flow.worstLag <= flow.delayBound, `${flow.name} lags by ${flow.worstLag}`);
    for (const { offered, sent, dropped, queued } of flow.ping ? [flow, flow.ping] : [flow]) {
      assert.equal(sent.frames + dropped + queued, offered);
      assert.ok(queued >= 0);
    }
  }
  return results;
}

/** The first flow of each run. */
async function firstFlows(flags, folder) {
  return (await simulate(flags, folder)).map(({ flows }) => flows[0]);
}

function assertBetween(actual, least, most) {
  assert.ok(actual >= least && actual <= most, `${actual} is not from ${least} to ${most}`);
}

Deno.test("a ping waits behind its sender's TCP under fifo, and for one frame under fq_codel", async () => {
  const [fifo, fq] = await firstFlows(`${BOTH} ${LINK} --flow vm,tcp=4,ping=10ms`);
  assertBetween(fifo.ping.delay.median, 0.035, 0.052);
  assertBetween(fq.ping.delay.median, 0, FRAME_TIME);
  assertBetween(fq.ping.delay.max, 0, 3 * FRAME_TIME);
  assert.deepEqual([fq.ping.offered, fq.ping.dropped], [1000, 0]);
  assertBetween(fq.delay.median, 0, 0.01);
  assert.deepEqual([fifo.codelDrops, fifo.marked, fq.marked], [0, 0, 0]);
  assert.ok(fifo.dropped > 0 && fq.codelDrops > 0);
});

Deno.test("fq_codel keeps 97% of fifo's goodput", async () => {
  for (const rate of ["1mbit", "20mbit", "100mbit"]) {
    const [fifo, fq] = await firstFlows(`${BOTH} --rate ${rate} --duration 10s --flow tcp=4`);
    assertBetween(fifo.share, 0.97, 1);
    assertBetween(fq.rate / fifo.rate, 0.97, 1.01);
  }
});

Deno.test("with ECN nothing is lost, and each setting reaches only its own qdisc", async () => {
  const qdiscs = ["", ",ecn=off", ",target=20ms", ",interval=1s"].map((keys) => `fq_codel${keys}`);
  const results = await simulate(`--algorithm drr --qdisc ${qdiscs} ${LINK} --flow tcp=4,ecn=on`);
  assert.deepEqual(results.map(({ qdisc }) => qdisc), qdiscs);
  const [plain, unmarked, lax, slow] = results.map(({ flows }) => flows[0]);
  assert.ok(plain.dropped === 0 && plain.marked > 0);
  assertBetween(plain.delay.median, 0, 0.01);
  assert.ok(unmarked.marked === 0 && unmarked.codelDrops > 0);
  for (const { delay } of [lax, slow]) assert.ok(delay.median > 1.5 * plain.delay.median);
});

Deno.test("64 connections, or a load that never backs off, win no more of the link", async () => {
  const flows = "--flow few,tcp=4 --flow many,tcp=64 --flow flood,load=40mbit,weight=2";
  const results = await simulate(`--qdisc fifo,fq_codel ${LINK} ${flows}`);
  assert.deepEqual(
    results.map(({ algorithm, qdisc }) => `${algorithm} ${qdisc}`),
    ["drr", "qfq", "qfq+", "wf2q+"].flatMap((name) => [`${name} fifo`, `${name} fq_codel`]),
  );
  for (const { share, guaranteedShare } of results.flatMap(({ flows }) => flows)) {
    assertBetween(share - guaranteedShare, -0.01, 0.01);
  }
});

Deno.test("a TCP flow's FIFO holds 50 ms or its queue=, and rtt= sets how soon it fills", async () => {
  const flow = async (flags) => (await firstFlows(`--algorithm drr --rate 100mbit ${flags}`))[0];
  assertBetween((await flow("--flow tcp=4")).delay.max, 0.049, 0.052);
  assertBetween((await flow("--flow tcp=4,queue=100")).delay.max, 0.012, 0.0125);
  // Three rounds of slow start, the first at a random moment of the first round trip.
  assertBetween((await flow("--flow tcp=1,rtt=400ms")).offered, 30, 70);
});

Deno.test("under fq_codel a load is one connection, and CoDel leaves a greedy flow alone", async () => {
  const [fifo, fq] = await firstFlows(`${BOTH} ${LINK} --flow load=40mbit,size=60-1514,ping=10ms`);
  assert.ok(fifo.ping.dropped > 0 && fq.ping.dropped === 0);
  assertBetween(fq.ping.delay.p99, 0, 2 * FRAME_TIME);
  assert.ok(fq.codelDrops > 0 && fq.dropped > fq.codelDrops);
  // The queue holds 420 ms of the link. Half of its frames are dropped, so the rest wait 210 ms.
  assertBetween(fq.delay.max, 0.15, 0.25);

  const [greedy] = await firstFlows(`--algorithm drr --qdisc fq_codel ${LINK} --flow greedy`);
  assert.deepEqual([greedy.dropped, greedy.queued], [0, 32]);
});

Deno.test("a seed repeats a run of TCP, and another seed gives another", async () => {
  const flags = `${BOTH} --rate 5mbit --flow a,tcp=9,ping=7ms,count=3 --flow b,tcp=2,queue=1`;
  const first = await simulate(flags);
  assert.deepEqual(await simulate(flags), first);
  assert.notDeepEqual(await simulate(`${flags} --seed 2`), first);
});

/** A second of 1000-byte frames at 16 Mbit/s, and a 100-byte frame of another port every 0.5 ms. */
function captureOf(trafficClass) {
  const frames = Array.from({ length: 4000 }, (_, index) => ({
    time: BigInt(index * 250_000),
    source: "02:00:00:00:00:01",
    length: index % 2 === 0 ? 1000 : 100,
  }));
  const snap = 64;
  const file = pcap(frames, { snap });
  frames.forEach(({ length }, index) => {
    const payload = new Uint8Array(length - 42);
    const packet = { version: 4, protocol: "udp", payload, sourcePort: length, trafficClass };
    file.set(build(packet).frame.subarray(0, snap), 24 + index * (16 + snap) + 16);
  });
  return file;
}

Deno.test("a capture's frames are queued by connection, and marked if they allow it", () =>
  withFolder(async (folder) => {
    await Deno.writeFile(`${folder}/plain`, captureOf(0));
    await Deno.writeFile(`${folder}/ecn`, captureOf(2));
    const [fifo, fq] = await firstFlows(`${BOTH} --rate 15mbit --pcap plain`, folder);
    // Half of the frames are small and need not wait, so the median is one of theirs.
    assert.ok(fifo.delay.median > 0.05 && fq.delay.median < 0.002);
    assert.ok(fq.codelDrops > 0 && fq.marked === 0 && fq.queued === 0);
    const [, marked] = await firstFlows(`${BOTH} --rate 15mbit --pcap ecn`, folder);
    assert.ok(marked.marked > 0 && marked.dropped === 0);
  }));

Deno.test("the picture has a row for each qdisc, and a dotted curve for pings", () =>
  withFolder(async (folder) => {
    await simulate(`${BOTH} --rate 20mbit --flow tcp=2,ping=10ms --svg x.svg`, folder);
    const text = await Deno.readTextFile(`${folder}/x.svg`);
    const svg = new DOMParser().parseFromString(text, "image/svg+xml");
    assert.equal(svg.querySelectorAll('[aria-label="line"] path').length, 4);
    assert.equal(svg.querySelectorAll("[stroke-dasharray] path").length, 2);
    assert.match(text, /qfq\+ fifo.*qfq\+ fq_codel/s);
  }));

Deno.test("the legend gives a wide character the room of two narrow ones", () =>
  withFolder(async (folder) => {
    const placeOfSecond = async (first) => {
      await simulate(`--duration 10ms --flow ${first} --flow second --svg x.svg`, folder);
      const text = await Deno.readTextFile(`${folder}/x.svg`);
      return text.match(/translate\(([\d.]+),[^>]*>second/)[1];
    };
    assert.equal(await placeOfSecond("音声通話"), await placeOfSecond("abcdefgh"));
  }));

Deno.test("simulate refuses keys that contradict each other, in one line", async () => {
  const cases = [
    ["--flow tcp=4,load=1mbit", /remove load= or tcp=/],
    ["--flow tcp=4,burst=2", /remove burst= or tcp=/],
    ["--flow tcp=4,size=60-1514", /frames of one size/],
    ["--flow rtt=20ms", /rtt= is for TCP/],
    ["--flow load=1mbit,ecn=off", /ecn= is for TCP/],
    ["--flow ping=10ms", /add tcp= or load=/],
    ["--flow tcp=101,count=100", /10100 TCP connections/],
    ["--pcap any --flow 02:00:00:00:00:0a,tcp=1", /only weight, priority, floor, .*queue/],
    ["--qdisc fq_codl", /did you mean 'fq_codel'/],
    ["--qdisc target=1ms", /misplaced/],
    ["--qdisc fifo,ecn=on", /fifo has no settings/],
    ["--qdisc fq_codel,taget=1ms", /did you mean 'target'/],
    ["--qdisc fq_codel,target=200ms", /must be below the interval/],
  ];
  for (const [flags, message] of cases) await assertRefused(".", `simulate ${flags}`, 2, message);
});

Deno.test("one connection still fills a slow link whose target is only a few frames", async () => {
  const flags = "--algorithm qfq+ --qdisc fq_codel --rate 6mbit --duration 30s";
  const [flow] = await firstFlows(`${flags} --flow vm,tcp=1,rtt=20ms`);
  assertBetween(flow.share, 0.97, 1);
});
