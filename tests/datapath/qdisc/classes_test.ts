/** Classes divide a sender's share. All on simulated time. */

import assert from "node:assert/strict";
import { assertNear, Bottleneck, EF, fragments } from "../../support/connections.ts";

const isOf = (wanted) => ({ connection }) => connection === wanted;

function classesOf(link: Bottleneck) {
  return Object.fromEntries(link.report("a", "out").classes.map((part) => [part.name, part]));
}

Deno.test("a class with a higher priority goes first, however many connections the other has", async () => {
  await using link = new Bottleneck("rate=20mbit");
  link.setClasses("calls,dscp=ef,priority=1");
  for (let connection = 100; connection < 1600; connection++) {
    link.send({ connection, length: 100 });
  }
  link.pass(2);
  link.send({ trafficClass: EF }, 30);
  link.pass(80);
  assert.ok(link.of(1).at(-1).delay < 31 * 0.606 + 0.2);
  assert.equal(link.arrived.length, 1530);
});

Deno.test("classes of one priority share by weight, and connections share their class", async () => {
  await using link = new Bottleneck("rate=20mbit,qdisc=fq_codel,queue=1000");
  link.setClasses("web,port=1-2,weight=3", "default,weight=2");
  for (const connection of [1, 2, 3, 4, 5, 6]) link.send({ connection, length: 500 }, 160);
  link.pass(80);
  [0.3, 0.3, 0.1, 0.1, 0.1, 0.1].forEach((due, at) =>
    assertNear(link.shareOf(isOf(at + 1)), due, 0.015)
  );
  const { web, default: rest } = classesOf(link);
  assertNear(web.recent.bytes / rest.recent.bytes, 1.5, 0.05);
});

Deno.test("a class that has idled has saved up nothing", async () => {
  await using link = new Bottleneck("rate=20mbit");
  link.setClasses("late,port=2");
  link.send({ connection: 1 }, 150);
  link.pass(40);
  link.send({ connection: 2 }, 60);
  link.pass(30);
  assertNear(link.shareOf(isOf(2), 40), 0.5, 0.05);
});

Deno.test("a high class takes nothing from another sender", async () => {
  await using link = new Bottleneck("rate=20mbit,algorithm=drr");
  link.open("b");
  link.setClasses("calls,dscp=ef,priority=7,weight=10000");
  link.send({ trafficClass: EF }, 150);
  link.send({}, 150, "b");
  link.pass(90);
  assertNear(link.shareOf(({ from }) => from === "a"), 0.5, 0.01);
});

Deno.test("a connection whose frames are of two classes stays in order", async () => {
  await using link = new Bottleneck("rate=20mbit");
  link.setClasses("calls,dscp=ef,priority=1");
  link.send({ connection: 2 }, 50);
  for (let count = 0; count < 40; count++) link.send({ trafficClass: count % 3 === 0 ? 0 : EF });
  link.pass(60);
  assert.equal(link.arrived.length, 90);
  link.assertInOrder();
});

/** A class's keys, a frame that matches them, and one that does not. */
const MATCHES = [
  ["dscp=ef", { trafficClass: EF | 2 }, { trafficClass: EF - 4 }],
  ["dscp=af41+46", { version: 6, trafficClass: EF }, { version: 6 }],
  ["pcp=5", { tags: [0x8100_a005] }, { tags: [0x8100_8005] }],
  ["vlan=5-6", { tags: [0x8100_a005] }, { tags: [0x8100_a007] }],
  ["protocol=udp,port=7", { connection: 7, version: 6, extras: 2 }, { connection: 8 }],
  ["port=5060+1990-2000,dscp=0", {}, { trafficClass: 4 }],
  ["net=10.0.0.2", {}, { version: 6 }],
  ["net=10.0.0.0/31+fe80::/10", {}, { version: 6 }],
  ["net=fd00::2/127", { version: 6 }, {}],
];

for (const [keys, inside, outside] of MATCHES) {
  Deno.test(`${keys} matches, and is counted without a backlog too`, async () => {
    await using link = new Bottleneck("rate=1gbit");
    link.setClasses("never,net=10.0.0.4/30+fd00::1:0/112", `mine,${keys}`, `second,${keys}`);
    link.send({ ...inside, length: 200 });
    link.pass(1);
    link.send({ ...outside, length: 300 });
    link.pass(1);
    const bytes = Object.values(classesOf(link)).map(({ name, recent }) => [name, recent.bytes]);
    assert.deepEqual(bytes, [["mine", 200], ["default", 300]]);
  });
}

Deno.test("pcp and vlan match a frame whose tag the switch has removed", async () => {
  await using link = new Bottleneck("rate=20mbit,vlan=5", { sender: ",trunk=5" });
  link.setClasses("calls,pcp=5,vlan=5,priority=1");
  link.send({ connection: 1, tags: [0x8100_0005] }, 40);
  link.send({ connection: 2, tags: [0x8100_a005] }, 40);
  link.pass(50);
  // The same buffers again, for frames with no priority.
  link.send({ connection: 3, tags: [0x8100_0005] }, 80);
  link.pass(50);
  assert.ok(link.arrived.slice(2, 40).every(isOf(2)));
  assert.equal(classesOf(link).calls.recent.bytes, 40 * 1510);
});

Deno.test("a new class applies to the frames that are queued", async () => {
  await using link = new Bottleneck("rate=20mbit");
  for (const connection of [1, 2, 3]) link.send({ connection }, 40);
  link.pass(5);
  link.setClasses("urgent,port=3,priority=1");
  link.pass(20);
  assert.equal(link.shareOf(isOf(3), 5), 1);
  link.setClasses();
  link.pass(60);
  assert.deepEqual(link.flow("a", "out"), { sent: 120, queued: 0 });
  link.assertInOrder();
});

Deno.test("later fragments are of their first one's class, until that class is removed", async () => {
  await using link = new Bottleneck("rate=20mbit");
  link.setClasses("other,port=9", "calls,port=1,priority=1");
  link.send({ connection: 2 }, 60);
  link.pass(2);
  const all = fragments(4, 0, 10);
  for (const bytes of all.slice(0, 8)) link.sendFrame(bytes, 1);
  link.pass(5);
  assert.equal(classesOf(link).calls.recent.bytes, 8000);
  link.setClasses();
  for (const bytes of all.slice(8)) link.sendFrame(bytes, 1);
  link.pass(50);
  assert.deepEqual(link.flow("a", "out"), { sent: 70, queued: 0 });
  link.assertInOrder();
});

/** What each step of 0.12 ms sends, as [connection, frames], and how far the count may be off. */
const PATTERNS = {
  "a slow flow": { step: () => [[1, 4], [2, 16]], tolerance: 0 },
  "a call after each burst": {
    step: (n) => n % 50 === 0 ? [[2, 380]] : n % 50 === 15 ? [[1, 1]] : [],
    tolerance: 0,
  },
  "every fourth batch": { step: (n) => [[n % 4 === 0 ? 1 : 2, 64]], tolerance: 0.25 },
  "a flow of 5 Mpps": { step: () => [[1, 128], [2, 384]], tolerance: 0.15 },
};

for (const [name, { step, tolerance }] of Object.entries(PATTERNS)) {
  Deno.test(`without a backlog, a class is counted in ${name}`, async () => {
    await using link = new Bottleneck("rate=1000gbit,slots=1024");
    link.setClasses("calls,port=1");
    link.isReading = false;
    link.pass(60, (n) => {
      for (const [connection, count] of step(n)) link.send({ connection, length: 100 }, count);
      link.run(4, 5000);
      while (link.ports.out.tryReceive());
    });
    link.pass(0.3);
    const calls = link.sent.filter(({ connection }) => connection === 1).length;
    assertNear(classesOf(link).calls.recent.bytes / 100 / calls, 1, tolerance);
  });
}
