/** Makes algorithms ready for links: finds them, tries them, and loads them where they will run. */

import type { Link } from "../../plugins/contract.ts";
import { type Traits, tryApart, tryHere } from "../../plugins/guard_trial.ts";
import { importAlgorithm, isOutside, locateAlgorithm } from "../../plugins/loader.ts";
import { algorithmBounds, delayBounds, type LinkPlan } from "../arbiter/plan.ts";
import type { Crew, Place } from "./crew.ts";

/** An algorithm that has passed its trial. */
export interface Ready extends Traits {
  /** A built-in name, or a path. */
  readonly reference: string;
  readonly url: string;
  readonly options: Link["options"];
}

type Bounds = Map<number, number | null>;

const REMEMBERED_TRIALS = 64;

export class Algorithms {
  readonly #trials = new Map<string, Traits>();
  readonly #bounds = new WeakMap<LinkPlan, Bounds>();

  /** `outsidePlace` is where users' modules run. */
  constructor(readonly crew: Crew, readonly outsidePlace: Place) {}

  /** Reads the file anew each time. Throws a `Failure` if the algorithm cannot be used. */
  async prepare(reference: string, options: Link["options"]): Promise<Ready> {
    const url = await locateAlgorithm(reference);
    const key = JSON.stringify([url, options]);
    const traits = this.#trials.get(key) ??
      await (isOutside(url) ? tryApart : tryHere)(url, options);
    if (this.#trials.size >= REMEMBERED_TRIALS) this.#trials.clear();
    this.#trials.set(key, traits);
    await this.crew.hostAt(isOutside(url) ? this.outsidePlace : this.crew.place).call("load", url);
    return { reference, url, options, ...traits };
  }

  /** The delay bounds of a link's flows, by sender. A user's module is asked where it runs. */
  async boundsOf(plan: LinkPlan): Promise<Bounds> {
    if (plan.rate === Infinity) return new Map();
    const known = this.#bounds.get(plan);
    if (known) return known;
    const bytes = isOutside(plan.algorithm)
      ? await this.crew.hostAt(this.outsidePlace).call("boundsOf", plan).catch(() => [])
      : algorithmBounds(plan, await importAlgorithm(plan.algorithm));
    const bounds = delayBounds(plan, bytes, this.crew.settings.spacing);
    this.#bounds.set(plan, bounds);
    return bounds;
  }
}
