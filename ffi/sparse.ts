/**
 * Many megabytes of zeroes, which take no memory until they are written. They lie in shared buffers,
 * as V8 counts any other view as memory in use, and beyond 8 GB collects garbage for each new one.
 *
 * @module
 */

import * as native from "./bindings.ts";
import { addressOf } from "./memory.ts";

const LARGEST_PAGE = 65536;

/** By size. Nothing would prompt the garbage collector to free them, so they are used again. */
const spares = new Map<number, Int32Array[]>();

/** `size` bytes for the garbage collector to free, at a multiple of `alignment`. */
export function sharedWords(size: number, alignment: number): Int32Array {
  const buffer = new SharedArrayBuffer(size + alignment);
  const start = alignment - addressOf(new Int32Array(buffer)) % alignment;
  return new Int32Array(buffer, start, size / 4);
}

/** At least `size` bytes, from the start of a page. They can be sent to other threads. */
export function takeSparse(size: number): Int32Array {
  const whole = Math.ceil(size / LARGEST_PAGE) * LARGEST_PAGE;
  const spare = spares.get(whole)?.pop();
  if (spare) return spare;
  const words = sharedWords(whole, LARGEST_PAGE);
  native.memory_discard(addressOf(words), whole);
  return words;
}

/** Frees their pages. No thread may use the words afterwards. */
export function releaseSparse(words: Int32Array): void {
  native.memory_discard(addressOf(words), words.byteLength);
  if (!spares.has(words.byteLength)) spares.set(words.byteLength, []);
  spares.get(words.byteLength)!.push(words);
}
