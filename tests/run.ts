/**
 * Runs the test files, but for those named as arguments: the slow ones with `--slow`, and else all
 * the others. Many tests mostly wait, so files run side by side, and then those of real_time/ by
 * themselves. Each gets a process, as some count what their process holds; `deno test --parallel`
 * would put them all in one.
 */

import { readdirSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join, relative, resolve } from "node:path";
import { libraryPath } from "../ffi/library.ts";
import { SLOW_FILES } from "./slow.ts";

const TESTS = import.meta.dirname!;
const failed: string[] = [];
const skipped: string[] = [];

async function runFile(file: string): Promise<void> {
  const { success, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: ["test", "-A", "--no-check", file],
    env: { NO_COLOR: "1" },
  }).output();
  const output = Buffer.concat([stdout, stderr]).toString();
  const name = relative(".", file);
  console.log(`${name}: ${success ? output.match(/^ok \|.*/m)?.[0] : `FAILED\n${output}`}`);
  if (!success) failed.push(name);
  for (const [, test] of output.matchAll(/^ *(.*) \.\.\. ignored/gm)) {
    skipped.push(`${name}: ${test}`);
  }
}

async function runAll(files: string[], jobs: number): Promise<void> {
  const next = files.values();
  await Promise.all(Array.from({ length: jobs }, async () => {
    for (const file of next) await runFile(file);
  }));
}

// Built once here, and not by the first few files at the same time.
libraryPath();

const leftOut = Deno.args.map((path) => resolve(path));
const slow = SLOW_FILES.map((file) => join(TESTS, file));
const others = readdirSync(TESTS, { recursive: true }).map((file) => join(TESTS, file))
  .filter((file) => file.endsWith("_test.ts") && !slow.includes(file)).sort();
const runsSlow = Deno.args.includes("--slow");
const files = (runsSlow ? slow : others).filter((file) => !leftOut.includes(file));
const isRealTime = (file: string) => file.startsWith(join(TESTS, "real_time/"));
await runAll(files.filter((file) => !isRealTime(file)), Math.min(8, availableParallelism() + 2));
await runAll(files.filter(isRealTime), 1);

for (const test of skipped) console.log(`skipped ${test}`);
for (const file of failed) console.log(`FAILED ${file}`);
console.log(`${files.length - failed.length} of ${files.length} files passed`);
if (!runsSlow) console.log(`deno task test:slow runs ${slow.length} more`);
Deno.exit(failed.length > 0 ? 1 : 0);
