/** The arbiter by itself: one link on a thread of its own, and no ports. */

import { loadLibrary } from "../../ffi/library.ts";
import { sharedWords } from "../../ffi/sparse.ts";
import type { Link } from "../../plugins/contract.ts";
import type { ClientHandle, ClientPlace } from "../arbiter/client.ts";
import { Doorbell } from "../arbiter/doorbell.ts";
import { MailboxBlock, slotsFor } from "../arbiter/mailbox_block.ts";
import { delayBounds } from "../arbiter/bounds.ts";
import {
  contractLink,
  type FlowPlan,
  hostSettings,
  type LinkPlan,
  packFlows,
} from "../arbiter/plan.ts";
import { ARBITER_BELL, createSharedState, LINE, roomWord } from "../arbiter/shared_state.ts";
import { withContext } from "../common/errors.ts";
import { MAX_CLIENTS } from "../common/limits.ts";
import { contained } from "../common/log.ts";
import { logLine } from "../common/output.ts";
import { ENTRIES, holdSources } from "../common/sources.ts";
import { durationFrom, integerFrom, parseRate } from "../common/units.ts";
import { FLOW_PREFIX, flowOptionsIn } from "../config/flow_options.ts";
import { settingsFromOptions } from "../config/settings.ts";
import { DEFAULT_ALGORITHM, isUserPlugin, locateAlgorithm } from "../plugin_host/loader.ts";
import { tryHere, tryInSubprocess } from "../plugin_host/preflight.ts";
import type { FlowOptions } from "../plugin_host/timed.ts";
import type { PluginFault } from "../threads/arbiter_host.ts";
import type { ArbiterThreadApi, ArbiterThreadSetup } from "../threads/arbiter_thread.ts";
import { loadPlugin } from "../threads/plugin_load.ts";
import { Thread } from "../threads/thread.ts";

/** How to start an {@link Arbiter}. */
export interface ArbiterOptions {
  /** Up to 500. By default a client has weight 1, priority 0 and packets of up to 1514 bytes. */
  readonly clients: readonly {
    weight?: number;
    priority?: number;
    maxLength?: number;
    /** What a port gives as `flow.KEY=VALUE`, for a timed algorithm: `{ deadline: "5ms" }`. */
    flowOptions?: Readonly<Record<string, string>>;
  }[];
  /**
   * The rate of the emulated link, such as `1gbit`. Without one, every packet is granted at once.
   */
  readonly rate?: string;
  /** A built-in name or a path; by default `qfq+`. */
  readonly algorithm?: string;
  readonly options?: Link["options"];
  /** The packets that each client may have waiting; by default 1024. */
  readonly queue?: number;
  /** The most bytes of one client's packets that are scheduled as one. By default each is alone. */
  readonly aggregate?: number;
  /** The least time between two scans, and between two drains (ΔA and ΔC). By default `1us`. */
  readonly scanInterval?: string;
  readonly drainInterval?: string;
  /**
   * How long the arbiter keeps scanning after a grant, such as `1ms`. A packet that comes within that
   * time need not wake it, at the price of a busy core. By default it sleeps between sparse packets.
   */
  readonly busyPoll?: string;
  /** Receives log lines in place of standard error. If it throws, the line is lost. */
  readonly log?: (line: string) => void;
}

/** The room reported for the link. It has no receiver, so it is never full. */
const ROOM = 1 << 30;

function checked(name: string, value: number, least: number, most: number): number {
  return withContext(name, () => integerFrom(least, most)(String(value)));
}

function flowsOf({ clients }: ArbiterOptions): FlowPlan[] {
  checked("The number of clients", clients.length, 1, MAX_CLIENTS);
  return clients.map(({ weight = 1, priority = 0, maxLength = 1514 }, client) => ({
    client,
    bell: client + 1,
    weight: checked("weight", weight, 1, 10000),
    floor: 0,
    priority: checked("priority", priority, 0, 7),
    maxLength: checked("maxLength", maxLength, 1, 65536),
  }));
}

function flowOptionsOf({ clients }: ArbiterOptions): Map<number, FlowOptions> {
  return new Map(clients.map(({ flowOptions = {} }, client) => {
    const keys = Object.entries(flowOptions).map(([key, value]) => [FLOW_PREFIX + key, `${value}`]);
    return [client, flowOptionsIn(Object.fromEntries(keys))];
  }));
}

/**
 * Decides in which order, and when, its clients may send, and leaves the sending to them.
 *
 * @example One client, in the same thread
 * ```ts
 * await using arbiter = await Arbiter.start({ rate: "1mbit", clients: [{ weight: 1 }] });
 * const client = new ArbiterClient(arbiter.handles[0]);
 * client.submit(1000);
 * client.wait();
 * console.log(client.drain()); // 1: send that packet now
 * ```
 */
export class Arbiter {
  /** One handle for each client, to pass to `new ArbiterClient`. */
  readonly handles: readonly ClientHandle[];
  /** Each client's T-WFI in seconds; `null` without a rate, or if the algorithm states none. */
  readonly delayBounds: readonly (number | null)[];
  readonly #stop: () => Promise<void>;

  private constructor(places: ClientPlace[], bounds: (number | null)[], stop: () => Promise<void>) {
    this.handles = places.map((opaque) => ({ opaque }));
    this.delayBounds = bounds;
    this.#stop = stop;
  }

  /** Resolves when the arbiter is running. Rejects with a one-line message for a wrong option. */
  static async start(given: ArbiterOptions): Promise<Arbiter> {
    const { rate, algorithm, options = {}, scanInterval, drainInterval } = given;
    const log = contained(given.log ?? logLine);
    const { spacing, ...settings } = settingsFromOptions({
      algorithm,
      scanInterval,
      drainInterval,
    });
    const flows = flowsOf(given);
    const queue = checked("queue", given.queue ?? 1024, 1, 65536);
    const busyPoll = 1e9 *
      withContext("busyPoll", () => durationFrom("0us", "1s")(`${given.busyPoll ?? "0us"}`));
    holdSources();
    const untried: LinkPlan = {
      id: 0,
      slots: slotsFor(queue),
      txQueues: 1,
      rate: rate === undefined ? Infinity : withContext("rate", () => parseRate(`${rate}`)),
      algorithm: await locateAlgorithm(settings.algorithm),
      options,
      flowOptions: flowOptionsOf(given),
      aggregate: checked("aggregate", given.aggregate ?? 0, 0, 65536),
      flows: packFlows(flows),
    };
    const url = untried.algorithm;
    const link = { ...hostSettings(untried), flows: contractLink(untried).flows };
    const { sharing } =
      await (isUserPlugin(url)
        ? tryInSubprocess(url, options, undefined, link)
        : tryHere(url, options));
    const plan = { ...untried, sharing };
    loadLibrary();

    const sharedState = createSharedState();
    sharedState[roomWord(0, 0)] = ROOM;
    const mailboxes = sharedWords(MailboxBlock.sizeFor(flows.length, plan.slots), LINE * 4);
    const stopped = new Int32Array(new SharedArrayBuffer(4));
    const bellFds = new Array<number>(flows.length + 1).fill(-1);
    const thread = new Thread<ArbiterThreadApi, PluginFault>(
      "arbiter's thread",
      ENTRIES.arbiterThread,
      { sharedState, bellFds, scanSpacing: spacing.scan, busyPoll } satisfies ArbiterThreadSetup,
      new Doorbell(sharedState, ARBITER_BELL),
      {
        onNotice: ({ fault }) =>
          log(`${settings.algorithm} failed: ${fault}; ${DEFAULT_ALGORITHM} has taken over`),
        onStrayError: (message) => log(`a plugin failed outside the scheduler: ${message}`),
        onStall: () => thread.abandon(),
        // Deliberately an unhandled rejection: the program should end, not wait for grants for
        // ever.
        onDeath: (failure) => void stop().then(() => Promise.reject(failure)),
      },
    );
    async function stop(): Promise<void> {
      await thread.stop();
      Atomics.store(stopped, 0, 1);
      for (const { bell } of flows) new Doorbell(sharedState, bell).wake();
    }

    try {
      if (isUserPlugin(plan.algorithm)) await loadPlugin(thread, plan.algorithm, options);
      const bounds = delayBounds(plan, await thread.call("boundsOf", plan), spacing);
      await thread.call("arbitrate", [{ plan, mailboxes }], [], flows.length);
      const shared = { sharedState, mailboxes, slots: plan.slots, queue, stopped };
      const places = flows.map(({ client, bell, maxLength }) => {
        return { ...shared, client, bell, maxLength, drainSpacing: spacing.drain };
      });
      return new Arbiter(places, [...bounds.values()], stop);
    } catch (error) {
      await stop();
      throw error;
    }
  }

  /** Ends the arbiter's thread, and wakes the clients that wait. */
  stop(): Promise<void> {
    return this.#stop();
  }

  /** Stops the arbiter at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}
