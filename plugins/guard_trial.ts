/**
 * A first try of an algorithm before a link gets it. An outside one is tried in a process of its
 * own, since nothing else can stop a module that loops while it loads.
 *
 * @module
 */

import { fileURLToPath } from "node:url";
import { Failure, messageOf, quote } from "../switch/errors.ts";
import type { Algorithm, Link } from "./contract.ts";
import { describeThrown, runGuarded } from "./guard.ts";
import { importAlgorithm } from "./loader.ts";

const LOAD_TIMEOUT_MS = 5000;
const CALL_TIMEOUT_MS = 1000;
/** Sets the verdict apart from what the plugin prints. */
const MARK = "\nverdict of the trial: ";
const PACKETS = 400;

export interface Traits {
  readonly usesWeights: boolean;
}

function sampleLink(options: Link["options"]): Link {
  const flows = [1, 4].map((weight) => ({ weight, maxLength: 1522, capacity: 512, priority: 0 }));
  return { flows, options };
}

function favoursTheHeavier(algorithm: Algorithm, options: Link["options"]): boolean {
  const scheduler = algorithm.create(sampleLink(options));
  for (let packet = 0; packet < 2 * PACKETS; packet++) scheduler.enqueue(packet % 2, 1500);
  const served = Array.from({ length: PACKETS }, () => scheduler.dequeue());
  return served.filter((flow) => flow === 1).length > 0.6 * PACKETS;
}

function refusal(url: string, why: string): Failure {
  return new Failure(`Cannot load algorithm ${quote(fileURLToPath(url))}: ${why}`);
}

/** For an algorithm that is trusted to return. Throws a `Failure` if it refuses the options. */
export async function tryHere(url: string, options: Link["options"]): Promise<Traits> {
  const algorithm = await importAlgorithm(url);
  try {
    return { usesWeights: favoursTheHeavier(algorithm, options) };
  } catch (error) {
    throw new Failure(messageOf(error));
  }
}

/** Throws a `Failure` if the module fails or hangs while it loads, or in `create`. */
export async function tryApart(url: string, options: Link["options"]): Promise<Traits> {
  const child = new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", "--quiet", "--no-config", import.meta.url, url, JSON.stringify(options)],
    stdin: "null",
    stdout: "piped",
    stderr: "null",
  }).spawn();
  let hung = false;
  const deadline = setTimeout(() => {
    hung = true;
    child.kill("SIGKILL");
  }, LOAD_TIMEOUT_MS);
  const { stdout } = await child.output().finally(() => clearTimeout(deadline));
  const [, verdict] = new TextDecoder().decode(stdout).split(MARK);
  if (verdict === undefined) {
    const what = hung
      ? `was still loading after ${LOAD_TIMEOUT_MS / 1000} s`
      : "never finished loading";
    throw refusal(url, `it ${what}; mend the code that runs outside its functions`);
  }
  const result: Traits | { error: string } = JSON.parse(verdict);
  if ("error" in result) throw new Failure(result.error);
  return result;
}

async function tryOutside(url: string, options: Link["options"]): Promise<Traits> {
  const algorithm = await importAlgorithm(url);
  let scheduler: ReturnType<Algorithm["create"]> | undefined;
  let returned: boolean;
  try {
    returned = runGuarded(() => scheduler = algorithm.create(sampleLink(options)), CALL_TIMEOUT_MS);
  } catch (thrown) {
    throw refusal(url, `create threw: ${describeThrown(thrown, url)}`);
  }
  if (!returned) throw refusal(url, "create does not return; look for an endless loop");
  if (typeof scheduler?.enqueue !== "function" || typeof scheduler.dequeue !== "function") {
    throw refusal(url, "create must return an object with enqueue and dequeue");
  }
  let usesWeights = true;
  try {
    runGuarded(() => usesWeights = favoursTheHeavier(algorithm, options), CALL_TIMEOUT_MS / 4);
  } catch {
    // What goes wrong under traffic is for the running switch to contain and report.
  }
  return { usesWeights };
}

/** The child's side of {@link tryApart}. */
async function reportTrial([url, options]: string[]): Promise<never> {
  const verdict = await tryOutside(url, JSON.parse(options))
    .catch((error) => ({ error: messageOf(error) }));
  Deno.stdout.writeSync(new TextEncoder().encode(MARK + JSON.stringify(verdict)));
  Deno.exit(0);
}

if (import.meta.main) await reportTrial(Deno.args);
