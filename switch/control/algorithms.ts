/**
 * Prepares algorithms for links: locates each, runs its preflight, and loads it where it will run.
 */

import type { Link } from "../../plugins/contract.ts";
import { algorithmBounds, delayBounds, guaranteedShares } from "../arbiter/bounds.ts";
import type { LinkPlan } from "../arbiter/plan.ts";
import { unlessAborted } from "../common/deadline.ts";
import {
  builtInUrl,
  importAlgorithm,
  isBuiltIn,
  isUserPlugin,
  locateAlgorithm,
} from "../plugin_host/loader.ts";
import { type Traits, tryHere, tryInSubprocess } from "../plugin_host/preflight.ts";
import type { TrialLink } from "../plugin_host/timed_trial.ts";
import type { Place, ThreadPool } from "../threads/thread_pool.ts";

/** An algorithm that has passed its preflight. */
export interface Ready extends Traits {
  /** A built-in name, or a path. */
  readonly reference: string;
  readonly url: string;
  readonly options: Link["options"];
}

/**
 * A frame leaves within Q / `rate` + n / `packetRate` + `delayBound` seconds, where Q is the bits
 * and n the frames that its flow sends from the frame's arrival up to and including the frame.
 */
export interface Guarantee {
  /** In bit/s. */
  readonly rate: number;
  /** `Infinity` unless there is a limit in frames. */
  readonly packetRate: number;
  readonly delayBound: number | null;
}

/** What a link guarantees its flows, by sender. Empty if it has no rate. */
export type Bounds = ReadonlyMap<number, Guarantee>;

const REMEMBERED_TRIALS = 64;

export class Algorithms {
  readonly #trials = new Map<string, Traits>();
  /** The pairs of a rate and one sender's flow options that each timed algorithm has accepted. */
  readonly #accepted = new WeakMap<Ready, Set<string>>();
  readonly #bounds = new WeakMap<LinkPlan, Bounds>();

  /**
   * `pluginPlace` is where the arbiter runs users' plugins. `stopping` aborts any wait for one.
   */
  constructor(
    readonly threadPool: ThreadPool,
    readonly pluginPlace: Place,
    readonly stopping: AbortSignal,
  ) {}

  /**
   * Makes an algorithm ready for use. Reads its file again, unless `url` names a version that was
   * read before. Throws a `Failure` if the algorithm cannot be used.
   */
  async prepare(reference: string, options: Link["options"], url?: string): Promise<Ready> {
    const { threadPool, stopping } = this;
    url ??= isBuiltIn(reference)
      ? builtInUrl(reference)
      : await unlessAborted(stopping, locateAlgorithm(reference));
    const key = JSON.stringify([url, options]);
    let traits = this.#trials.get(key);
    if (traits === undefined) {
      traits =
        await (isUserPlugin(url) ? tryInSubprocess(url, options, stopping) : tryHere(url, options));
      if (isUserPlugin(url)) await unlessAborted(stopping, threadPool.testLoad(url, options));
    }
    if (isUserPlugin(url)) await unlessAborted(stopping, threadPool.load(url, this.pluginPlace));
    if (this.#trials.size >= REMEMBERED_TRIALS) this.#trials.clear();
    this.#trials.set(key, traits);
    return { reference, url, options, ...traits };
  }

  /** Throws a `Failure` if a timed algorithm turns down a link. Tries only a link with news for it. */
  async tryOn(ready: Ready, link: TrialLink): Promise<void> {
    const pairs = new Set(link.flowOptions.map((options) => JSON.stringify([link.rate, options])));
    if (pairs.isSubsetOf(this.#accepted.get(ready) ?? new Set())) return;
    const key = JSON.stringify([ready.url, ready.options, link]);
    if (!this.#trials.has(key)) {
      if (this.#trials.size >= REMEMBERED_TRIALS) this.#trials.clear();
      this.#trials.set(key, await tryInSubprocess(ready.url, ready.options, this.stopping, link));
    }
    this.#accepted.set(ready, pairs);
  }

  /** A user's plugin computes its part of these off the port threads. */
  async boundsOf(plan: LinkPlan): Promise<Bounds> {
    if (plan.rate === Infinity) return new Map();
    const known = this.#bounds.get(plan);
    if (known) return known;
    const bytes = isUserPlugin(plan.algorithm)
      ? await this.threadPool.boundsOf(plan).catch(() => [])
      : algorithmBounds(plan, await importAlgorithm(plan.algorithm));
    const shares = guaranteedShares(plan);
    const bounds = new Map<number, Guarantee>();
    for (const [sender, delayBound] of delayBounds(plan, bytes, this.threadPool.settings.spacing)) {
      const rate = shares[bounds.size] * plan.rate;
      bounds.set(sender, { rate, packetRate: Infinity, delayBound });
    }
    this.#bounds.set(plan, bounds);
    return bounds;
  }
}
