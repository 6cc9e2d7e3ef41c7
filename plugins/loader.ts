/** Loads algorithms. The built-in ones are plugins like any other, with a short name. */

import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { Failure, messageOf, quote, suggest, UsageError } from "../switch/errors.ts";
import type { Algorithm } from "./contract.ts";

export const DEFAULT_ALGORITHM = "qfq+";

const BUILT_IN_FILES = new Map([
  ["drr", "drr.ts"],
  ["qfq", "qfq.ts"],
  ["qfq+", "qfq_plus.ts"],
  ["wf2q+", "wf2q_plus.ts"],
  ["fifo", "fifo.ts"],
  ["priority", "priority.ts"],
]);

export const BUILT_IN_NAMES: readonly string[] = [...BUILT_IN_FILES.keys()];

export function isBuiltIn(reference: string): boolean {
  return BUILT_IN_FILES.has(reference);
}

export function builtInUrl(name: string): string {
  return import.meta.resolve(`../algorithms/${BUILT_IN_FILES.get(name)}`);
}

/** Whether a result of {@link locateAlgorithm} is a user's module. */
export function isOutside(url: string): boolean {
  return url.includes("?");
}

/** What a user wrote, as a built-in name or an absolute path. Relative paths count from `folder`. */
export function resolveAlgorithm(text: string, folder: string): string {
  if (isBuiltIn(text.toLowerCase())) return text.toLowerCase();
  if (/\/|\.[cm]?[jt]s$/.test(text)) return resolve(folder, text);
  throw new UsageError(
    `there is no algorithm called ${quote(text)}: ${suggest(text, BUILT_IN_NAMES)} ` +
      "(a plugin is given by its path, such as ./mine.ts)",
  );
}

/** The URL to import for a result of {@link resolveAlgorithm}. It changes when the file's text does. */
export async function locateAlgorithm(reference: string): Promise<string> {
  if (isBuiltIn(reference)) return builtInUrl(reference);
  const isFile = await Deno.stat(reference).then(({ isFile }) => isFile, () => false);
  if (!isFile) throw cannotLoad(reference, "there is no such file; check the path");
  const text = await Deno.readFile(reference).catch(() => {
    throw cannotLoad(reference, "permission denied; let this user read it");
  });
  const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", text));
  return `${pathToFileURL(reference)}?${digest.subarray(0, 8).toHex()}`;
}

/** Imports a result of {@link locateAlgorithm}, and checks that it has an algorithm's shape. */
export async function importAlgorithm(url: string): Promise<Algorithm> {
  const path = decodeURIComponent(new URL(url).pathname);
  const module: { default?: Partial<Algorithm> } = await import(url).catch((error) => {
    throw cannotLoad(path, `${messageOf(error)}; mend the module and try again`);
  });
  const { name, create, delayBound } = module.default ?? {};
  if (typeof name !== "string" || typeof create !== "function") {
    throw cannotLoad(path, "it needs 'export default { name, create(link) { ... } }'");
  }
  if (delayBound !== undefined && typeof delayBound !== "function") {
    throw cannotLoad(path, "its delayBound must be a function of a link and a flow, or left out");
  }
  return module.default as Algorithm;
}

function cannotLoad(path: string, why: string): Failure {
  return new Failure(`Cannot load algorithm ${quote(path)}: ${why}`);
}
