/** Gives back the memory that only starting needed. */

import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { trimMemory } from "../../ffi/memory.ts";

/** The collection takes tens of milliseconds, which the first commands should not wait for. */
export const SHED_AFTER_MS = 3000;

/**
 * Loading and compiling modules leaves over 10 MB of garbage. V8 would keep it for ever, as the
 * control thread then allocates too little to cause a collection.
 */
export function shedMemory(): void {
  setFlagsFromString("--expose-gc");
  const collect = runInNewContext("globalThis.gc");
  setFlagsFromString("--no-expose-gc");
  // Only this flavor also shrinks the young generation. An older Deno ignores the flags.
  collect?.({ type: "major", execution: "sync", flavor: "last-resort" });
  trimMemory();
}
