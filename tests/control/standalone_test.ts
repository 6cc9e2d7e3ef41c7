import assert from "node:assert/strict";
import { addressOf } from "../../ffi/memory.ts";
import { Arbiter, ArbiterClient } from "../../mod.ts";
import { MailboxBlock } from "../../switch/arbiter/mailbox_block.ts";

Deno.test("submit reports a full queue, and drain makes room", async () => {
  await using arbiter = await Arbiter.start({ clients: [{}], queue: 3 });
  const client = new ArbiterClient(arbiter.handles[0]);
  assert.deepEqual([1, 2, 3, 4].map((length) => client.submit(length)), [true, true, true, false]);
  while (client.queued > 0) assert.ok(client.wait(20_000) && client.drain() > 0);
  assert.ok(client.submit(5));
});

Deno.test("a client and the arbiter never write to the same pair of cache lines", async () => {
  await using arbiter = await Arbiter.start({ clients: [{}, {}, {}], queue: 40 });
  const { mailboxes, slots } = arbiter.handles[0].opaque;
  const block = new MailboxBlock(mailboxes, slots);
  // One writer's words end where the next one's begin.
  for (const client of [0, 1, 2]) {
    for (const word of [block.drainedWord(client), block.grantedWord(client)]) {
      assert.equal((addressOf(mailboxes) + 4 * word) % 128, 0);
    }
  }
});

Deno.test("drains that find grants are ΔC apart", async () => {
  await using arbiter = await Arbiter.start({ clients: [{}], drainInterval: "1ms" });
  const client = new ArbiterClient(arbiter.handles[0]);
  const start = performance.now();
  for (let packet = 0; packet <= 200; packet++) {
    client.submit(60);
    while (client.drain() === 0);
  }
  assert.ok(performance.now() - start >= 200);
});

Deno.test("submit refuses a length that the client did not declare", async () => {
  await using arbiter = await Arbiter.start({ clients: [{ maxLength: 100 }] });
  const client = new ArbiterClient(arbiter.handles[0]);
  for (const length of [0, -1, 1.5, 101, NaN]) {
    assert.throws(() => client.submit(length), RangeError);
  }
  assert.equal(client.queued, 0);
});

Deno.test("a client of an arbiter that has stopped does not wait", async () => {
  const arbiter = await Arbiter.start({ clients: [{}] });
  const client = new ArbiterClient(arbiter.handles[0]);
  await arbiter.stop();
  client.submit(60);
  assert.deepEqual([client.wait(), client.stopped], [false, true]);
});

Deno.test("the arbiter states each client's bound", async () => {
  const clients = [{ weight: 1, maxLength: 1500 }, { weight: 3, maxLength: 1500 }];
  await using arbiter = await Arbiter.start({ clients, algorithm: "qfq", rate: "12mbit" });
  assert.deepEqual(arbiter.delayBounds.map((bound) => bound.toFixed(6)), ["0.024004", "0.008004"]);
});

Deno.test("a wrong option of the arbiter is refused by name", async () => {
  for (
    const [options, message] of [
      [{ clients: [] }, /number of clients/],
      [{ clients: [{ weight: 0 }] }, /weight/],
      [{ clients: [{}], busyPoll: "5" }, /busyPoll: .*give a unit/],
      [{ clients: [{}], rate: "100" }, /rate: .*no unit/],
      [{ clients: [{}], rate: 100 }, /rate: .*no unit/],
      [{ clients: [{}], busyPoll: 5 }, /busyPoll: .*give a unit/],
      [{ clients: [{}], scanInterval: 5 }, /give a unit/],
      [{ clients: [{}], algorithm: "qfg" }, /did you mean 'qfq'/],
    ]
  ) await assert.rejects(Arbiter.start(options), message);
});
