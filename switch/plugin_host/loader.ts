/** Loads algorithms. The built-in ones are plugins like any other, with a short name. */

import drr from "../../algorithms/drr.ts";
import fifo from "../../algorithms/fifo.ts";
import priority from "../../algorithms/priority.ts";
import qfq from "../../algorithms/qfq.ts";
import qfqPlus from "../../algorithms/qfq_plus.ts";
import wf2qPlus from "../../algorithms/wf2q_plus.ts";
import type { Algorithm } from "../../plugins/contract.ts";
import { LATE, within } from "../common/deadline.ts";
import { Failure, messageOf, quote, suggest, UsageError } from "../common/errors.ts";
import { resolvePath } from "../common/paths.ts";
import { describeLoadError } from "./places.ts";
import { readPlugin } from "./plugin_files.ts";

export const DEFAULT_ALGORITHM = "qfq+";

/** How long a plugin may take to be read, and how long to load. */
export const LOAD_TIMEOUT_MS = 5000;

const BUILT_IN = new Map<string, Algorithm>([
  ["drr", drr],
  ["qfq", qfq],
  ["qfq+", qfqPlus],
  ["wf2q+", wf2qPlus],
  ["fifo", fifo],
  ["priority", priority],
]);

export const BUILT_IN_NAMES: readonly string[] = [...BUILT_IN.keys()];

export function isBuiltIn(reference: string): boolean {
  return BUILT_IN.has(reference);
}

export function builtInUrl(name: string): string {
  return import.meta.resolve(`../../algorithms/${name.replace("+", "_plus")}.ts`);
}

/** The built-in algorithms by URL. Every thread has them from its start. */
export const BUILT_IN_BY_URL: ReadonlyMap<string, Algorithm> = new Map(
  [...BUILT_IN].map(([name, algorithm]) => [builtInUrl(name), algorithm]),
);

/** Whether a result of {@link locateAlgorithm} is a user's module. */
export function isUserPlugin(url: string): boolean {
  return url.includes("?");
}

/** Resolves a user's text to a built-in name or an absolute path, with `folder` as the base. */
export function resolveAlgorithm(text: string, folder: string): string {
  if (isBuiltIn(text.toLowerCase())) return text.toLowerCase();
  if (/\/|\.[cm]?[jt]s$/.test(text)) return resolvePath(folder, text);
  throw new UsageError(
    `there is no algorithm called ${quote(text)}: ${suggest(text, BUILT_IN_NAMES)} ` +
      "(a plugin is given by its path, such as ./mine.ts)",
  );
}

/** The URL to import for a result of {@link resolveAlgorithm}. It changes when the source does. */
export async function locateAlgorithm(reference: string): Promise<string> {
  if (isBuiltIn(reference)) return builtInUrl(reference);
  const url = await within(LOAD_TIMEOUT_MS, readPlugin(reference)).catch((error) => {
    const isDenied = error instanceof Deno.errors.PermissionDenied;
    throw cannotLoad(
      reference,
      isDenied
        ? "permission denied; let this user read it"
        : "there is no such file; check the path",
    );
  });
  if (url !== LATE) return url;
  throw cannotLoad(reference, `reading it took over ${LOAD_TIMEOUT_MS / 1000} s; check its disk`);
}

/** Imports a result of {@link locateAlgorithm}, and checks that it has an algorithm's shape. */
export async function importAlgorithm(url: string): Promise<Algorithm> {
  const builtIn = BUILT_IN_BY_URL.get(url);
  if (builtIn) return builtIn;
  const module: { default?: Partial<Algorithm> & { timed?: unknown } } = await import(url).catch(
    async (error) => {
      throw refusal(
        url,
        `${await describeLoadError(await causeOf(error))}; mend the module and try again`,
      );
    },
  );
  const { name, create, delayBound, timed } = module.default ?? {};
  if (typeof name !== "string" || typeof create !== "function") {
    throw refusal(url, "it needs 'export default { name, create(link) { ... } }'");
  }
  if (delayBound !== undefined && typeof delayBound !== "function") {
    throw refusal(url, "its delayBound must be a function of a link and a flow, or left out");
  }
  if (timed !== undefined && typeof timed !== "boolean") {
    throw refusal(url, "its timed must be true, or left out");
  }
  return module.default as Algorithm;
}

/** Deno tells why an imported file does not compile only when that file is imported by itself. */
async function causeOf(error: unknown): Promise<unknown> {
  const [, file] = messageOf(error).match(/^Loading unprepared module: (file:[^?,]+)\?/) ?? [];
  return file ? await import(file).then(() => error, (cause) => cause) : error;
}

/** The error for an algorithm, at a result of {@link locateAlgorithm}, that cannot be used. */
export function refusal(url: string, why: string): Failure {
  return cannotLoad(decodeURIComponent(new URL(url).pathname), why);
}

/** The error for a plugin that hangs while it loads. */
export function stillLoading(url: string): Failure {
  return refusal(
    url,
    `it was still loading after ${LOAD_TIMEOUT_MS / 1000} s; ` +
      "look outside its functions for a loop, an await or a read that never ends",
  );
}

function cannotLoad(path: string, why: string): Failure {
  return new Failure(`Cannot load algorithm ${quote(path)}: ${why}`);
}
