/** An idle link takes what a host really sends at once. */

import assert from "node:assert/strict";
import { queueSettings } from "../../../switch/config/queue.ts";
import { Bottleneck } from "../../support/connections.ts";
import { FrontEnd, MODERN } from "../../support/front_end.ts";
import { netHeader, offloaded, pattern } from "../../support/packets.ts";
import { temporaryFolder } from "../../support/process.ts";
import { SteppedSwitch } from "../../support/stepped_switch.ts";

for (const qdisc of ["fq_codel", "fifo"]) {
  for (const [rate, count] of [["5mbit", 190], ["100mbit", 3800]]) {
    Deno.test(`${qdisc} takes a burst of 20 ms in small frames at ${rate}`, async () => {
      await using link = new Bottleneck(`rate=${rate},qdisc=${qdisc}`);
      link.send({ length: 66 }, count);
      link.pass(25, undefined, 0.02);
      assert.deepEqual(link.flow("a", "out"), { sent: count, queued: 0 });
      link.assertInOrder();
    });
  }

  for (const [size, segments] of [[1448, 46], [536, 123]]) {
    Deno.test(`${qdisc} takes a whole TSO frame in segments of ${size} at 5mbit`, async () => {
      using folder = temporaryFolder();
      using sender = new FrontEnd({ features: [...MODERN, "CSUM", "HOST_TSO4"] });
      await using stepped = new SteppedSwitch();
      stepped.add(`vhost-user:${folder.file("a")}`);
      stepped.add(`sink:out,rate=5mbit,qdisc=${qdisc}`);
      await sender.attach(folder.file("a"));
      const packet = { version: 4, protocol: "tcp", payload: pattern(65_480) };
      const { frame, header } = offloaded(packet, size);
      sender.send(frame, { header: netHeader(header) });
      stepped.run(130);
      assert.deepEqual(stepped.flow("a", "out"), { sent: segments, queued: 0 });
    });
  }

  Deno.test(`with ${qdisc}, queue=N is N frames`, async () => {
    await using link = new Bottleneck(`rate=5mbit,qdisc=${qdisc},queue=32`);
    link.send({ length: 66 }, 100);
    link.pass(25);
    assert.deepEqual(link.flow("a", "out"), { sent: 32, queued: 0, "queue-full": 68 });
  });
}

Deno.test("stalled receivers with long queues leave buffers for a healthy one", async () => {
  await using link = new Bottleneck("rate=1gbit");
  for (let to = 3; to < 23; to++) {
    link.open(`stalled${to},slots=1,rate=1gbit`);
    link.send({ length: 60, to }, 5000);
    link.pass(5);
  }
  link.send({ length: 60 }, 100);
  link.pass(1);
  assert.deepEqual(link.flow("a", "out"), { sent: 100, queued: 0 });
});

Deno.test("fq_codel holds two seconds of a slow link, within 256 KiB and 1 MiB, or 200 ms", () => {
  const bytes = [1e6, 2e6, 5e6, 100e6].map((rate) => queueSettings({}, rate, 1500).bytes);
  assert.deepEqual(bytes, [256 * 1024, 500_000, 1024 * 1024, 2_500_000]);
});
