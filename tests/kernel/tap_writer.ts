/** A program that makes the TAP interface x, and writes to it each line of hex on its input. */

import { createInterface } from "node:readline";
import { write } from "../../ffi/file.ts";
import { loadLibrary } from "../../ffi/library.ts";
import { Memory } from "../../ffi/memory.ts";
import { parseSpec } from "../../switch/ports/spec.ts";
import { tap } from "../../switch/ports/tap.ts";

loadLibrary();
const fd = tap.open(parseSpec("tap:x", "/"), {}).state.attachment;
const buffer = new Memory(65536);
for await (const line of createInterface(process.stdin)) {
  buffer.bytes.set(Buffer.from(line, "hex"));
  write(fd, buffer.address, line.length / 2);
}
