/** What a thread needs to run the arbiter: the algorithms, and the calls that start and stop it. */

import { signalEvent } from "../../ffi/file.ts";
import type { Algorithm, Link } from "../../plugins/contract.ts";
import { algorithmBounds } from "../arbiter/bounds.ts";
import { ArbiterCore, type Handover } from "../arbiter/core.ts";
import { Doorbell } from "../arbiter/doorbell.ts";
import type { Clock } from "../arbiter/link_clock.ts";
import { MailboxBlock } from "../arbiter/mailbox_block.ts";
import { fallbackPlan, type LinkPlan } from "../arbiter/plan.ts";
import { ContractViolation } from "../arbiter/snapshot.ts";
import { addModules } from "../common/bootstrap.ts";
import { LATE, within } from "../common/deadline.ts";
import type { Modules } from "../common/sources.ts";
import {
  BUILT_IN_BY_URL,
  builtInUrl,
  DEFAULT_ALGORITHM,
  importAlgorithm,
  isUserPlugin,
  LOAD_TIMEOUT_MS,
  stillLoading,
} from "../plugin_host/loader.ts";
import { tryDelayBound } from "../plugin_host/preflight.ts";
import { describeThrown, runWithTimeout } from "../plugin_host/timeout.ts";
import { redirectOutput } from "./plugin_console.ts";

const BOUNDS_TIMEOUT_MS = 200;

/** By doorbell number, the eventfd that wakes each thread; -1 if it sleeps in `Atomics.wait`. */
export type BellFds = readonly number[];

export function bellOf(sharedState: Int32Array, bell: number, fds: BellFds): Doorbell {
  const fd = fds[bell];
  return new Doorbell(sharedState, bell, fd < 0 ? undefined : () => void signalEvent(fd));
}

export interface HostedLink {
  readonly plan: LinkPlan;
  readonly mailboxes: Int32Array;
}

/** A link's algorithm has failed, and the default one has taken over. */
export interface PluginFault {
  readonly type: "plugin-fault";
  readonly link: number;
  readonly algorithm: string;
  readonly fault: string;
}

/** The calls that both port threads and the arbiter's thread answer. */
export interface HostApi {
  /** Imports a user's plugin from `modules`. */
  load(url: string, modules: Modules): Promise<void>;
  /** Rejects if the `delayBound` of a loaded plugin loops. */
  tryDelayBound(url: string, options: Link["options"]): Promise<void>;
  /** Starts the arbiter here if it is not running, and changes its links. */
  arbitrate(links: HostedLink[], removed: number[], clients: number, handover?: Handover): void;
  /** Stops the arbiter here, and returns what its successor needs. */
  release(): Handover | undefined;
  boundsOf(plan: LinkPlan): (number | null)[];
}

export class ArbiterHost {
  core: ArbiterCore | undefined = undefined;
  /** The ids of the links that run a user's plugin. */
  readonly pluginLinks = new Set<number>();
  readonly #algorithms = new Map(BUILT_IN_BY_URL);

  constructor(
    readonly sharedState: Int32Array,
    readonly clock: Clock,
    readonly bells: readonly (Doorbell | undefined)[],
    readonly tell: (fault: PluginFault) => void,
  ) {}

  readonly api: HostApi = {
    load: async (url, modules) => {
      if (this.#algorithms.has(url)) return;
      if (this.#algorithms.size === BUILT_IN_BY_URL.size) redirectOutput();
      addModules(modules);
      const algorithm = await within(LOAD_TIMEOUT_MS, importAlgorithm(url));
      if (algorithm === LATE) throw stillLoading(url);
      this.#algorithms.set(url, algorithm);
    },
    tryDelayBound: (url, options) =>
      Promise.try(() => tryDelayBound(url, this.#algorithms.get(url)!, options)),
    arbitrate: (links, removed, clients, handover) => {
      const { sharedState, clock, bells } = this;
      const core = this.core ??= new ArbiterCore({
        sharedState,
        clock,
        bells,
        pairsGrants: true,
        onFault: (plan, thrown) => this.#fallBack(plan, thrown),
      });
      core.clients = clients;
      for (const id of removed) {
        core.removeLink(id);
        this.pluginLinks.delete(id);
      }
      for (const link of links) this.#setLink(core, link);
      if (handover) core.takeOver(handover);
    },
    release: () => {
      const handover = this.core?.handOver();
      this.core = undefined;
      this.pluginLinks.clear();
      return handover;
    },
    boundsOf: (plan) => {
      let bounds: (number | null)[] = [];
      const algorithm = this.#algorithms.get(plan.algorithm)!;
      runWithTimeout(() => bounds = algorithmBounds(plan, algorithm), BOUNDS_TIMEOUT_MS);
      return bounds;
    },
  };

  #setLink(core: ArbiterCore, { plan, mailboxes }: HostedLink): void {
    const block = new MailboxBlock(mailboxes, plan.slots);
    const algorithm = this.#algorithms.get(plan.algorithm);
    if (algorithm === undefined) {
      const fault = new ContractViolation("it did not load again on the arbiter's new thread");
      return core.setLink(fallbackPlan(plan), block, this.#fallBack(plan, fault));
    }
    core.setLink(plan, block, algorithm);
    if (isUserPlugin(plan.algorithm)) this.pluginLinks.add(plan.id);
    else this.pluginLinks.delete(plan.id);
  }

  #fallBack({ id, algorithm }: LinkPlan, thrown: unknown): Algorithm {
    const fault = thrown instanceof ContractViolation
      ? thrown.message
      : `${this.core!.calling} threw: ${describeThrown(thrown)}`;
    this.pluginLinks.delete(id);
    this.tell({ type: "plugin-fault", link: id, algorithm, fault });
    return this.#algorithms.get(builtInUrl(DEFAULT_ALGORITHM))!;
  }
}
