import assert from "node:assert/strict";
import { PollPolicy } from "../../switch/arbiter/poll_policy.ts";

/** For how many microseconds a thread keeps polling after work at these microseconds. */
function lingersAfter(...times) {
  const clock = { now: 0 };
  const policy = new PollPolicy(clock);
  for (const time of times) {
    clock.now = time * 1000;
    policy.noteWork();
  }
  while (policy.expectsMore) clock.now += 1000;
  return clock.now / 1000 - times.at(-1);
}

Deno.test("a thread polls on after a burst, but not after a slow wake-up or sparse frames", () => {
  assert.equal(lingersAfter(0, 80, 160, 240, 320), 50);
  assert.equal(lingersAfter(0, 60, 120), 0);
  assert.equal(lingersAfter(0, 200, 400, 600), 0);
});
