/** Real-time tests wait for conditions, never for a fixed time. */

export { setTimeout as sleep } from "node:timers/promises";
import { setTimeout as sleep } from "node:timers/promises";

/** Resolves to the first truthy result of `condition`, or fails naming `what` it waited for. */
export async function until<T>(
  condition: () => T | Promise<T>,
  what: string = String(condition),
  milliseconds = 30_000,
): Promise<NonNullable<T>> {
  const deadline = performance.now() + milliseconds;
  for (let pause = 1;; pause = Math.min(50, pause * 1.5)) {
    const result = await condition();
    if (result) return result;
    if (performance.now() > deadline) throw new Error(`Timed out waiting for: ${what}`);
    await sleep(pause);
  }
}
