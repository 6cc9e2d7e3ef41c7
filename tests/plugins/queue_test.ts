import assert from "node:assert/strict";
import * as fc from "fast-check";
import { LengthQueues } from "../../plugins/queue.ts";

Deno.test("queues of lengths behave as arrays do, up to their capacity", () => {
  const steps = fc.array(fc.tuple(fc.nat(2), fc.integer({ min: -6000, max: 9000 })));
  fc.assert(
    fc.property(fc.constantFrom(1, 5, 8192), steps, (capacity, steps) => {
      const queues = new LengthQueues([{ capacity }, { capacity }, { capacity }]);
      const arrays = [[], [], []];
      let length = 0;
      for (const [flow, count] of steps) {
        const array = arrays[flow];
        for (let i = 0; i < count && array.length < capacity; i++) {
          assert.equal(queues.push(flow, ++length), array.push(length) === 1);
        }
        for (let i = 0; i < -count && array.length > 0; i++) {
          assert.equal(queues.peek(flow), array.shift());
          assert.equal(queues.advance(flow), array[0] ?? 0);
        }
      }
    }),
    { seed: 1, numRuns: 60 },
  );
});
