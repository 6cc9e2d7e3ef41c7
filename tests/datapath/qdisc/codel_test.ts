/** CoDel's drops and marks, through the data path on simulated time. */

import assert from "node:assert/strict";
import { Codel } from "../../../switch/datapath/qdisc/codel.ts";
import { ConnectionTable } from "../../../switch/datapath/qdisc/connections.ts";
import { assertNear, Bottleneck, CE, datagram, ECT } from "../../support/connections.ts";
import { numberOf } from "../../support/frames.ts";
import { FrontEnd, MODERN } from "../../support/front_end.ts";
import { netHeader, offloaded, pattern, segmentsOf } from "../../support/packets.ts";
import { temporaryFolder } from "../../support/process.ts";
import { SteppedSwitch } from "../../support/stepped_switch.ts";

/** A standing queue of 40 frames, which is 24 ms, that no signal shortens. */
function keepFull(link: Bottleneck, milliseconds, shape = {}) {
  link.send(shape, 40);
  link.pass(0.1);
  link.pass(milliseconds, () => link.send(shape, 40 - link.flow("a", "out").queued));
}

/** When the frames arrived that follow a gap in the numbers. */
function timesOfDrops({ arrived }: Bottleneck) {
  return arrived.filter(({ number }, at) => at > 0 && number !== arrived[at - 1].number + 1)
    .map(({ at }) => at);
}

Deno.test("a standing queue is signalled after an interval, and then ever faster", async () => {
  await using link = new Bottleneck("rate=20mbit");
  keepFull(link, 500);
  const times = timesOfDrops(link);
  assertNear(times[0], 5 + 100, 2);
  for (let count = 1; count < 6; count++) {
    assertNear(times[count] - times[count - 1], 100 / Math.sqrt(count + 1), 2);
  }
  assert.equal(link.flow("a", "out").codel, times.length);
  assertNear(link.arrived.length * 1514 * 8 / 0.5 / 20e6, 1, 0.005);
});

for (const [pause, wait] of [[50, 45], [2000, 105]]) {
  Deno.test(`after ${pause} ms without a queue, the next is signalled in ${wait} ms`, async () => {
    await using link = new Bottleneck("rate=20mbit");
    keepFull(link, 400);
    link.pass(25 + pause, undefined, 0.5);
    const start = link.now;
    keepFull(link, 150);
    assertNear(timesOfDrops(link).find((at) => at > start + 1) - start, wait, 4);
  });
}

Deno.test("after a mark, one frame without ECN is spared, as a retransmission would be", async () => {
  await using link = new Bottleneck("rate=20mbit");
  const refill = (shape) => () => link.send(shape, 40 - link.flow("a", "out").queued);
  keepFull(link, 110, { trafficClass: ECT });
  assert.equal(link.report("a", "out").marked, 1);
  // The next signals come at about 176 and 233 ms.
  link.pass(100, refill({}));
  assert.equal(link.flow("a", "out").codel, undefined);
  link.pass(40, refill({}));
  assert.equal(link.flow("a", "out").codel, 1);
});

Deno.test("target and interval can be set", async () => {
  await using patient = new Bottleneck("rate=20mbit,target=30ms");
  keepFull(patient, 400);
  assert.deepEqual(timesOfDrops(patient), []);
  await using quick = new Bottleneck("rate=20mbit,interval=40ms");
  keepFull(quick, 100);
  assertNear(timesOfDrops(quick)[0], 5 + 40, 2);
});

Deno.test("a flow with a small share gets a target that suits its own rate", async () => {
  await using link = new Bottleneck("rate=20mbit,algorithm=qfq");
  link.add("source:heavy,weight=39,size=1514,to=02:00:00:00:00:02");
  link.isReading = false;
  // A full frame takes it 24 ms. Five small ones wait for 32 ms, far above the usual target.
  link.send({ length: 400 }, 5);
  link.pass(0.1);
  link.pass(1000, () => {
    while (link.ports.out.tryReceive());
    link.send({ length: 400 }, 5 - link.flow("a", "out").queued);
  }, 0.5);
  assert.equal(link.flow("a", "out").codel, undefined);
});

for (const version of [4, 6]) {
  Deno.test(`IPv${version} frames that allow it are marked, and none is lost`, async () => {
    await using link = new Bottleneck("rate=20mbit");
    keepFull(link, 400, { version, trafficClass: 0xb8 | ECT });
    assert.deepEqual(timesOfDrops(link), []);
    const [plain, marked] = [ECT, CE].map((ecn) =>
      datagram({ version, trafficClass: 0xb8 | ecn }).subarray(0, -4).join()
    );
    const frames = link.arrived.map(({ frame }) => frame.subarray(0, -4).join());
    assert.deepEqual(new Set(frames), new Set([plain, marked]));
    assert.equal(frames.filter((bytes) => bytes === marked).length, link.report("a", "out").marked);
  });
}

Deno.test("with ecn=off they are dropped", async () => {
  await using link = new Bottleneck("rate=20mbit,ecn=off");
  keepFull(link, 300, { trafficClass: ECT });
  assert.equal(link.report("a", "out").marked, 0);
  assert.ok(timesOfDrops(link).length > 0);
});

Deno.test("a flooded frame is marked only for the receiver whose queue is slow", async () => {
  await using link = new Bottleneck("rate=20mbit");
  const other = link.open("other,slots=1,queue=1000");
  keepFull(link, 300, { to: "all", trafficClass: ECT });
  assert.ok(link.arrived.filter(({ frame }) => frame[15] === CE).length >= 3);
  // The other receiver has read nothing yet, so it still shares every frame that was marked.
  for (let number = 0; number < link.arrived.length; number++) {
    let frame;
    while (!(frame = other.tryReceive())) link.run(1);
    assert.deepEqual([numberOf(frame), frame[15]], [number, ECT]);
  }
});

const RECEIVERS = { "passes whole": ["GUEST_CSUM", "GUEST_TSO4"], "is segmented": [] };

for (const [name, features] of Object.entries(RECEIVERS)) {
  Deno.test(`an offloaded frame that ${name} is marked with right checksums`, async () => {
    using folder = temporaryFolder();
    using sender = new FrontEnd({ features: [...MODERN, "CSUM", "HOST_TSO4"] });
    using receiver = new FrontEnd({ features: [...MODERN, ...features] });
    await using stepped = new SteppedSwitch();
    stepped.add(`vhost-user:${folder.file("a")}`);
    stepped.add(`vhost-user:${folder.file("out")},rate=100mbit,target=200us,interval=1ms`);
    await sender.attach(folder.file("a"));
    await receiver.attach(folder.file("out"));
    receiver.offerBuffers();
    const packet = (ecn) => ({
      version: 4,
      protocol: "tcp",
      payload: pattern(1000),
      trafficClass: ecn,
    });
    const { frame, header } = offloaded(packet(ECT), 500);
    for (let sent = 0; sent < 60; sent++) {
      sender.send(frame, { header: netHeader(header) });
      stepped.run(1, 40e3);
    }
    stepped.run(100, 100e3);

    const forms = (ecn) =>
      (features.length > 0 ? [offloaded(packet(ecn), 500).frame] : segmentsOf(packet(ecn), 500))
        .map((bytes) => bytes.join());
    const counts = { [ECT]: 0, [CE]: 0 };
    for (let got; (got = receiver.tryReceive());) {
      const bytes = got.frame ?? got;
      assert.ok(forms(bytes[15]).includes(bytes.join()));
      counts[bytes[15]]++;
    }
    assert.equal(counts[ECT] + counts[CE], 60 * forms(ECT).length);
    assert.ok(counts[CE] > 0);
    assert.equal(counts[CE], stepped.report("a", "out").marked);
  });
}

Deno.test("what CoDel's drops leave of a flow's requests does not keep the link from others", async () => {
  await using link = new Bottleneck("rate=20mbit,algorithm=drr,target=200us,interval=1ms");
  link.open("b");
  const notIp = datagram({ from: 3 }).fill(0, 12, 14);
  link.pass(50, (step) => {
    link.send({});
    if (step % 5 === 0) link.sendFrame(notIp, 0, "b");
  });
  link.pass(100);
  assert.ok(link.flow("a", "out").codel > 50);
  const idle = link.arrived.at(-1).at - link.arrived.length * 1514 * 8 / 20e3;
  assert.ok(idle < 4, `the link idled for ${idle} ms`);
});

Deno.test("a connection's only frame is never dropped, however long each has waited", async () => {
  await using link = new Bottleneck("rate=20mbit");
  // Each of 40 connections sends its next frame when the last has arrived, 24 ms after it was sent.
  for (let connection = 1; connection <= 40; connection++) link.send({ connection });
  let replaced = 0;
  link.pass(400, () => {
    while (replaced < link.arrived.length) {
      link.send({ connection: link.arrived[replaced++].connection });
    }
  });
  assert.equal(link.flow("a", "out").codel, undefined);
});

Deno.test("a new connection does not inherit the signals of one whose queue it reuses", () => {
  const table = new ConnectionTable();
  const signals = ({ codel }, now) => codel.signals(now, 50, false, { target: 5, interval: 100 });
  const old = table.queueOf(1);
  for (let now = 0; now < 1000; now++) signals(old, now);
  for (let count = 1; count < 1024; count++) table.queueOf(1 + 2 * count);
  const reused = table.queueOf(9999);
  assert.equal(reused, old);
  const times = [1000, 1050, 1099, 1100];
  assert.deepEqual(times.map((now) => signals(reused, now)), [false, false, false, true]);
});

Deno.test("a queue that signals have run dry still stands, if it is refilled at once", () => {
  const signalsAfter = (pause) => {
    const codel = new Codel();
    const signals = (now, isLast) => codel.signals(now, 50, isLast, { target: 5, interval: 100 });
    assert.deepEqual([0, 50, 100].map((now) => signals(now, false)), [false, false, true]);
    assert.deepEqual([100, 150].map((now) => signals(now, true)), [false, false]);
    return signals(200 + pause, false);
  };
  assert.deepEqual([0, 5, 6, 1000].map(signalsAfter), [true, true, false, false]);
});

Deno.test("CoDel starts afresh after a pause that the ticks cannot count", () => {
  const codel = new Codel();
  const signals = (now, isLast) => codel.signals(now | 0, 50, isLast, { target: 5, interval: 100 });
  for (const now of [0, 50, 100]) signals(now, false);
  signals(101, true);
  assert.deepEqual([0, 50, 100].map((now) => signals(3e9 + now, false)), [false, false, true]);
});

for (const period of [12, 203]) {
  Deno.test(`bursts ${period} ms apart lose nothing while their sender waits for its turn`, async () => {
    await using link = new Bottleneck("rate=10mbit,algorithm=drr");
    const rivals = Array.from({ length: 8 }, (_, at) => `rival${at}`);
    for (const name of rivals) link.open(name);
    link.pass(1500, (step) => {
      if (step % 16 === 0) rivals.forEach((name) => link.send({ connection: 9 }, 1, name));
      if (step % (2 * period) === 0) link.send({ connection: 53, length: 90 }, 2);
    }, 0.5);
    assert.ok(link.of(53).some(({ delay }) => delay > 6));
    assert.equal(link.flow("a", "out").codel, undefined);
  });
}

Deno.test("signals that fell due while no frame could leave are not made up", () => {
  const codel = new Codel();
  const after = (delay) => (now) => codel.signals(now, delay, false, { target: 5, interval: 100 });
  assert.deepEqual([0, 50, 100, 101].map(after(50)), [false, false, true, false]);
  assert.deepEqual([2000, 2001, 2002].map(after(1950)), [true, false, false]);
});

Deno.test("the interval grows with the target on a slow link", async () => {
  await using link = new Bottleneck("rate=200kbit");
  // A full frame takes 60.7 ms, so the target is 91 ms and the interval 186 ms.
  link.send({ length: 100 }, 30);
  link.pass(1);
  link.pass(500, () => link.send({ length: 100 }, 30 - link.flow("a", "out").queued), 1);
  assertNear(timesOfDrops(link)[0], 91 + 186, 10);
});

Deno.test("CoDel leaves alone the backlog of a link that has turned to fifo", async () => {
  await using link = new Bottleneck("rate=20mbit,target=1ms,interval=5ms");
  keepFull(link, 50);
  const { codel } = link.flow("a", "out");
  link.set("out", { qdisc: "fifo" });
  link.pass(30);
  assert.ok(codel > 0);
  assert.equal(link.flow("a", "out").codel, codel);
});
