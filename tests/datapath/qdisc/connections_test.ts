/** Inside a flow, each connection has a queue. All on simulated time. */

import assert from "node:assert/strict";
import { assertNear, Bottleneck, datagram, fragments } from "../../support/connections.ts";
import { frame } from "../../support/frames.ts";

const PING = { connection: 99, length: 98 };

/** Four connections that keep 16 frames each under way, and a ping every 10 ms. */
function pingsBesideBulk(link: Bottleneck, shape = {}) {
  let replaced = 0;
  for (const connection of [1, 2, 3, 4]) link.send({ ...shape, connection }, 16);
  link.pass(90, (step) => {
    for (; replaced < link.arrived.length; replaced++) {
      const { connection } = link.arrived[replaced];
      if (connection !== 99) link.send({ ...shape, connection });
    }
    if (step % 100 === 37) link.send({ ...shape, ...PING });
  });
  return link.of(99).map(({ delay }) => delay);
}

const SHAPES = {
  IPv4: {},
  "IPv4 with options": { extras: 2 },
  IPv6: { version: 6 },
  "IPv6 with extension headers": { version: 6, extras: 3 },
  "two VLAN tags": { tags: [0x88a8_0005, 0x8100_0006] },
};

for (const [name, shape] of Object.entries(SHAPES)) {
  Deno.test(`a ping does not wait behind its sender's bulk connections: ${name}`, async () => {
    await using link = new Bottleneck("rate=20mbit");
    const delays = pingsBesideBulk(link, shape);
    assert.equal(delays.length, 9);
    // The first may wait for the bulk connections' first turns, and the others only for a step.
    assert.ok(delays.slice(1).every((delay) => delay < 0.11), `${delays}`);
    link.assertInOrder();
  });
}

for (const keys of ["qdisc=fifo", "queue=100"]) {
  Deno.test(`with ${keys}, all frames leave in order of arrival`, async () => {
    await using link = new Bottleneck(`rate=20mbit,${keys}`);
    assert.ok(pingsBesideBulk(link).every((delay) => delay > 30));
    assert.ok(link.arrived.every(({ number }, index) => number === index));
  });
}

Deno.test("without a rate, a slow receiver's queue is a fifo unless fq_codel is asked for", async () => {
  const placeOfPing = async (keys) => {
    await using link = new Bottleneck(`slots=2${keys}`);
    link.send({}, 100);
    link.pass(1);
    link.send(PING);
    link.pass(20);
    return link.arrived.findIndex(({ connection }) => connection === 99);
  };
  assert.equal(await placeOfPing(""), 100);
  assert.ok(await placeOfPing(",qdisc=fq_codel") < 30);
});

Deno.test("connections share their flow by bytes, whatever their frames' sizes", async () => {
  await using link = new Bottleneck("rate=20mbit");
  link.send({ connection: 1, length: 1514 }, 100);
  link.send({ connection: 2, length: 100 }, 1500);
  link.pass(80);
  assertNear(link.shareOf(({ connection }) => connection === 1), 0.5, 0.02);
});

Deno.test("a connection that keeps emptying its queue gets no more than the others", async () => {
  await using link = new Bottleneck("rate=20mbit");
  link.send({ connection: 1 }, 150);
  let sent = 0;
  link.pass(90, () => {
    if (link.of(2).length === sent) link.send({ connection: 2, length: 1000 }), sent++;
  });
  assert.ok(link.shareOf(({ connection }) => connection === 1) > 0.48);
});

Deno.test("a connection that is refilled as its last frame leaves waits one round", async () => {
  await using link = new Bottleneck("rate=12112kbit,target=1s,interval=2s");
  for (const connection of [1, 2, 3]) link.send({ connection }, 40);
  let sent = 0;
  link.pass(100, () => {
    if (link.of(4).length === sent) link.send({ connection: 4 }), sent++;
  });
  // A frame takes 1 ms.
  for (const { delay } of link.of(4).slice(3)) assertNear(delay, 4, 0.3);
  assertNear(sent, 25, 2);
});

Deno.test("a connection below its share goes first again after a burst", async () => {
  await using link = new Bottleneck("rate=10mbit,target=1s,interval=2s");
  for (let connection = 1; connection <= 7; connection++) link.send({ connection }, 80);
  link.pass(500, (step) => step % 160 === 0 && link.send({ connection: 9 }, step === 800 ? 2 : 1));
  const delays = link.of(9).slice(-11).map(({ delay }) => delay).sort((a, b) => a - b);
  assert.ok(delays[5] < 1.5, `${delays}`);
});

Deno.test("a paced stream at 80% of its share goes before connections that often run dry", async () => {
  await using link = new Bottleneck("rate=50mbit");
  const bulk = Array.from({ length: 40 }, (_, at) => ({ connection: 100 + at }));
  let [bulkAt, pacedAt] = [0, 500];
  bulk.forEach((shape) => link.send(shape, 5));
  link.pass(4000, (step) => {
    // Together they send 5% more than the link takes.
    for (; bulkAt <= step / 4; bulkAt += 9.4) bulk.forEach((shape) => link.send(shape));
    for (; pacedAt <= step / 4; pacedAt += 1.64) link.send({ connection: 1, length: 200 });
  }, 0.25);
  const delays = link.of(1).map(({ delay }) => delay).sort((a, b) => a - b);
  assert.ok(delays[delays.length >> 1] < 1, `the median is ${delays[delays.length >> 1]} ms`);
});

Deno.test("a flood of one-frame connections does not starve a steady one", async () => {
  await using link = new Bottleneck("rate=20mbit");
  const stray = datagram({ length: 100 });
  link.pass(2000, (step) => {
    for (let count = 0; count < 50; count++) {
      new DataView(stray.buffer).setUint32(26, 50 * step + count);
      link.sendFrame(stray, 0);
    }
    link.send({ connection: 1, length: 100 });
  }, 1);
  assert.ok(link.of(1).filter(({ at }) => at > 500).length >= 8);
});

for (const algorithm of ["drr", "qfq", "qfq+", "wf2q+"]) {
  Deno.test(`64 connections or a flood win no more of the link under ${algorithm}`, async () => {
    await using link = new Bottleneck(`rate=50mbit,algorithm=${algorithm}`);
    link.open("many,slots=8192");
    link.open("flood,weight=2,slots=8192");
    link.pass(600, (step) => {
      if (step % 5 === 0) link.send({});
      link.send({ connection: step % 64, length: 300 + 19 * (step % 64) }, 1, "many");
      link.send({ length: 500 }, 3, "flood");
    });
    const shares = ["a", "many", "flood"].map((name) => link.shareOf(({ from }) => from === name));
    [0.25, 0.25, 0.5].forEach((due, index) => assertNear(shares[index], due, 0.01));
    const bytes = link.arrived.reduce((sum, { frame }) => sum + frame.length, 0);
    assertNear(bytes * 8 / 0.6 / 50e6, 1, 0.005);
    link.assertInOrder();
  });
}

Deno.test("overflow is taken from the head of the longest queue", async () => {
  await using link = new Bottleneck("rate=1mbit,qdisc=fq_codel,queue=20");
  link.send({ connection: 2, length: 500 }, 3);
  link.send({ connection: 1, length: 500 }, 50);
  link.send({ connection: 3, length: 500 }, 3);
  link.pass(95);
  assert.deepEqual(link.flow("a", "out"), { sent: 20, queued: 0, "queue-full": 36 });
  assert.deepEqual([2, 3].map((connection) => link.of(connection).length), [3, 3]);
  assert.equal(link.of(1)[0].number, 3 + 36);
});

Deno.test("frames that are not IP stay in order, and CoDel drops none", async () => {
  await using link = new Bottleneck("rate=1mbit");
  const junk = [frame({ length: 1000, to: 2 }), datagram({ length: 1000 }).fill(0x55, 14, 15)];
  for (let count = 0; count < 80; count++) link.sendFrame(junk[count % 2], 0);
  link.pass(700, undefined, 1);
  assert.deepEqual(link.flow("a", "out"), { sent: 80, queued: 0 });
  link.assertInOrder();
});

Deno.test("frames that are not IP queue no further than in a fifo", async () => {
  await using link = new Bottleneck("rate=1mbit");
  for (let count = 0; count < 200; count++) link.sendFrame(frame({ length: 1000, to: 2 }), 0);
  link.pass(1000, undefined, 1);
  assertNear(link.arrived.length, 80, 2);
  assert.ok(link.arrived.slice(0, 80).every(({ number }, index) => number === index));
});

for (const version of [4, 6]) {
  Deno.test(`IPv${version} fragments stay in order with the rest of their connection`, async () => {
    await using link = new Bottleneck("rate=20mbit");
    for (let id = 0; id < 20; id++) {
      for (const bytes of fragments(version, id)) link.sendFrame(bytes, 1);
      link.send({ version, length: 100 });
    }
    link.send({ version, ...PING });
    link.pass(50);
    assert.equal(link.of(1).length, 80);
    link.assertInOrder();
    assert.ok(link.of(99)[0].delay < 3);
  });

  // The first fragment leaves unread, and the backlog begins when `early` fragments have come.
  for (const early of [1, 3, 10]) {
    Deno.test(`an IPv${version} datagram cut by a backlog's start at ${early} stays in order`, async () => {
      await using link = new Bottleneck("rate=20mbit");
      const all = fragments(version, 0, 10);
      for (const bytes of all.slice(0, early)) link.sendFrame(bytes, 1);
      link.send({ version, connection: 2 }, 3);
      link.pass(0.3);
      for (const bytes of all.slice(early)) link.sendFrame(bytes, 1);
      link.send({ version, length: 100 }, 3);
      link.pass(20);
      assert.equal(link.of(1).length, 13);
      link.assertInOrder();
    });
  }
}

Deno.test("fragments that have no first one cannot starve their sender's connections", async () => {
  await using link = new Bottleneck("rate=20mbit");
  const [, stray] = fragments(4, 0);
  link.pass(300, (step) => {
    link.sendFrame(stray, 0);
    if (step % 10 === 0) link.send({ length: 1000 });
  });
  assertNear(link.shareOf(({ connection }) => connection === 1, 200), 0.4, 0.05);
});

Deno.test("the same addresses and ports in two VLANs are two connections", async () => {
  await using link = new Bottleneck("rate=20mbit");
  link.send({ tags: [0x8100_0005] }, 60);
  link.pass(5);
  link.sendFrame(datagram({ tags: [0x8100_0006], length: 98 }), 99);
  link.pass(40);
  assert.ok(link.of(99)[0].delay < 1);
});

Deno.test("a source's connections are well-formed UDP, each from a port of its own", async () => {
  await using link = new Bottleneck("rate=1mbit");
  link.add("source:udp,connections=3,size=100,to=02:00:00:00:00:02");
  link.run(10);
  const frames = [1, 2, 3, 4, 5, 6].map(() => link.ports.out.tryReceive());
  const words = frames.map((bytes) => new DataView(bytes.buffer));
  assert.deepEqual(
    new Set(words.map((view) => view.getUint16(34))),
    new Set([10000, 10001, 10002]),
  );
  for (const view of words) {
    assert.deepEqual([12, 16, 38].map((at) => view.getUint16(at)), [0x0800, 86, 66]);
    let sum = 0;
    for (let at = 14; at < 34; at += 2) sum += view.getUint16(at);
    assert.equal(sum % 0xffff, 0);
  }
});
