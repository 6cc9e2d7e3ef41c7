/** The switch's threads, and which of them runs the arbiter. */

import { openEpoll } from "../../ffi/epoll.ts";
import { close, openEvent } from "../../ffi/file.ts";
import type { Link } from "../../plugins/contract.ts";
import type { LinkPlan, Spacing } from "../arbiter/plan.ts";
import { ARBITER_BELL, createSharedState } from "../arbiter/shared_state.ts";
import { Failure } from "../common/errors.ts";
import type { Log } from "../common/log.ts";
import { ENTRIES } from "../common/sources.ts";
import type { MacTable } from "../datapath/mac_table.ts";
import type { PortNotice, PortPlan, PortReport, ThreadReport } from "../datapath/plan.ts";
import type { TrafficClass } from "../net/classes.ts";
import { isUserPlugin } from "../plugin_host/loader.ts";
import { bellOf, type HostApi, type HostedLink, type PluginFault } from "./arbiter_host.ts";
import type { ArbiterThreadApi, ArbiterThreadSetup } from "./arbiter_thread.ts";
import { loadPlugin } from "./plugin_load.ts";
import type { PortThreadApi, PortThreadSetup } from "./port_thread.ts";
import { Abandoned, type Call, type Listener, STALL_TIMEOUT_MS, Thread } from "./thread.ts";

export type Place = "inline" | "thread";
export type Notice = PortNotice | PluginFault;

export interface ThreadPoolSettings {
  readonly threads: number;
  readonly spacing: Spacing;
  /** The CPUs to pin to: one for each port thread, then the arbiter's. The list may be shorter. */
  readonly cpus: readonly number[];
}

export interface ThreadPoolListener
  extends Pick<Listener<Notice>, "onNotice" | "onStrayError" | "onDeath"> {
  readonly log: Log;
}

type ArbiterThread = Thread<ArbiterThreadApi, Notice>;

const LINKS_PER_CALL = 16;
const SILENCE = `has not answered for ${STALL_TIMEOUT_MS / 1000} s`;

/**
 * Ignores a call that failed on an abandoned arbiter thread, as its successor is sent every link.
 */
function ignoreAbandoned(error: unknown): undefined {
  if (!(error instanceof Abandoned)) throw error;
}

export class ThreadPool {
  readonly sharedState = createSharedState();
  place: Place = "inline";
  readonly #bellFds: number[];
  /** The port threads' epoll sets. Owned here, since a thread that dies closes nothing. */
  readonly #epollFds: number[];
  readonly #portThreads: Thread<PortThreadApi, Notice>[];
  #arbiterThread?: ArbiterThread;
  /** Temporary threads on which a plugin is being test-loaded. */
  readonly #spares = new Set<ArbiterThread>();
  #responsive = new AbortController();
  /** The last move of the arbiter in line. Moves run one at a time. */
  #lastMove: Promise<unknown> = Promise.resolve();
  #isStopped = false;
  /** Every link's current plan, to send to the arbiter again when it moves. */
  readonly #links = new Map<number, HostedLink>();
  /** The thread that runs the arbiter; undefined while it is moving. */
  #host?: Thread<HostApi, Notice>;

  constructor(
    readonly settings: ThreadPoolSettings,
    table: MacTable,
    readonly listener: ThreadPoolListener,
  ) {
    const { threads, spacing, cpus } = settings;
    const { sharedState } = this;
    const bellFds = this.#bellFds = [-1, ...Array.from({ length: threads }, openEvent)];
    this.#epollFds = Array.from({ length: threads }, openEpoll);
    this.#portThreads = this.#epollFds.map((epollFd, index) => {
      const setup: PortThreadSetup = {
        index,
        sharedState,
        table: table.buffer,
        bellFds,
        epollFd,
        drainSpacing: spacing.drain,
        cpu: cpus[index],
      };
      const bell = bellOf(sharedState, ThreadPool.bellOf(index), bellFds);
      const name = `port thread ${index}`;
      return new Thread(name, ENTRIES.portThread, setup, bell, {
        ...listener,
        onStall: () => {
          const why = `The ${name} ${SILENCE}, as a plugin or a port's peer holds it up`;
          listener.log(why);
          this.#responsive.abort(new Failure(`${why}: restart the switch if that lasts`));
        },
        onRecovery: () => {
          listener.log(`The ${name} answers again`);
          if (this.#portThreads.some(({ isStalled }) => isStalled)) return;
          this.#responsive = new AbortController();
        },
      });
    });
  }

  static bellOf(thread: number): number {
    return thread + 1;
  }

  /**
   * A signal that is aborted while any port thread is stalled. Such a thread cannot be replaced, as
   * it holds frames. Calls to it keep waiting, so that memory it uses is not freed.
   */
  get responsive(): AbortSignal {
    return this.#responsive.signal;
  }

  /** The arbiter's own thread. Started on first use, since it costs memory. */
  get arbiterThread(): ArbiterThread {
    const { threads, cpus } = this.settings;
    return this.#arbiterThread ??= this.#startArbiterThread(cpus[threads]);
  }

  #startArbiterThread(cpu?: number): ArbiterThread {
    if (this.#isStopped) throw new Failure("The switch has stopped");
    const { sharedState, listener, settings: { spacing } } = this;
    const bellFds = this.#bellFds;
    const setup: ArbiterThreadSetup = { sharedState, bellFds, scanSpacing: spacing.scan, cpu };
    const bell = bellOf(sharedState, ARBITER_BELL, bellFds);
    const isInUse = (): boolean => thread === this.#arbiterThread;
    const thread: ArbiterThread = new Thread(
      "arbiter's thread",
      ENTRIES.arbiterThread,
      setup,
      bell,
      {
        onNotice: listener.onNotice,
        onStrayError: (message) => isInUse() && listener.onStrayError(message),
        onDeath: (failure) => isInUse() && listener.onDeath(failure),
        onStall: (suspects) => isInUse() ? this.#replaceArbiterThread(suspects) : thread.abandon(),
      },
    );
    return thread;
  }

  #hostAt(place: Place): Thread<HostApi, Notice> {
    return place === "thread" ? this.arbiterThread : this.#portThreads[0];
  }

  /**
   * Test-loads a user's plugin on a thread that no frame depends on. Throws a `Failure` if it
   * hangs.
   */
  async testLoad(url: string, options: Link["options"]): Promise<void> {
    const { threads, cpus } = this.settings;
    const isFirst = this.#arbiterThread === undefined;
    const spare = this.#startArbiterThread(isFirst ? cpus[threads] : undefined);
    this.#spares.add(spare);
    try {
      await loadPlugin(spare, url, options);
      if (isFirst && !this.#isStopped) this.#arbiterThread ??= spare;
    } finally {
      this.#spares.delete(spare);
      if (spare !== this.#arbiterThread) spare.abandon();
    }
  }

  /** Loads a user's plugin where it will run. */
  load(url: string, place: Place): Promise<void> {
    return loadPlugin(this.#hostAt(place), url);
  }

  /** Asks a user's plugin, on the arbiter's thread, for a link's delay bounds in bytes. */
  async boundsOf(plan: LinkPlan): Promise<(number | null)[]> {
    const thread = this.arbiterThread;
    if (thread !== this.#host) await loadPlugin(thread, plan.algorithm);
    return thread.call("boundsOf", plan);
  }

  /**
   * Pings the arbiter's thread if plugins are in use. A blocked thread is noticed only by a call.
   */
  probeArbiter(): void {
    const thread = this.#arbiterThread;
    if (thread && this.#plugins().size > 0) thread.call("cpuTime").catch(() => {});
  }

  #plugins(): Set<string> {
    return new Set(
      [...this.#links.values()].map(({ plan }) => plan.algorithm).filter(isUserPlugin),
    );
  }

  /**
   * Replaces an arbiter thread that a plugin has blocked, and reports the links that may be to
   * blame.
   */
  #replaceArbiterThread(suspects: readonly Call[]): void {
    const old = this.#arbiterThread!;
    this.#arbiterThread = undefined;
    old.abandon();
    this.listener.log(`The arbiter's thread ${SILENCE}, and is replaced`);
    const wasHost = this.#host === old;
    if (wasHost) this.#host = undefined;
    const call = suspects.find(({ method }) => method === "load" || method === "boundsOf");
    const culprit = call?.method === "load" ? call.args[0] : (call?.args[0] as LinkPlan)?.algorithm;
    const fault = call === undefined
      ? "it, or another plugin, blocked the arbiter's thread"
      : `${call.method === "load" ? "loading it again" : "delayBound"} did not return`;
    for (const { plan: { id, algorithm } } of [...this.#links.values()]) {
      if (call === undefined ? !(wasHost && isUserPlugin(algorithm)) : algorithm !== culprit) {
        continue;
      }
      this.listener.onNotice({ type: "plugin-fault", link: id, algorithm, fault });
    }
    // This fails only if a thread died or the switch stopped, and both are reported elsewhere.
    if (wasHost) this.placeArbiter().catch(() => {});
  }

  /** Starts the arbiter in `place`, or moves it there. By default that is where it last was. */
  placeArbiter(place?: Place): Promise<void> {
    const move = this.#lastMove.then(() => this.#move(place ?? this.place));
    this.#lastMove = move.catch(() => {});
    return move;
  }

  async #move(place: Place): Promise<void> {
    const host = this.#hostAt(place);
    if (host === this.#host) return;
    // If a plugin fails to load here, the new host falls back to the default algorithm and reports
    // it.
    for (const url of this.#plugins()) await loadPlugin(host, url).catch(() => {});
    const old = this.#host;
    if (host !== this.#hostAt(place)) return this.#move(place);
    this.#host = undefined;
    const handover = await old?.call("release").catch(ignoreAbandoned);
    if (host !== this.#hostAt(place)) return this.#move(place);
    this.#host = host;
    this.place = place;
    const bell = place === "thread" ? ARBITER_BELL : ThreadPool.bellOf(0);
    await Promise.all([
      host.call("arbitrate", [...this.#links.values()], [], this.#clients(), handover).catch(
        ignoreAbandoned,
      ),
      ...this.#portThreads.map((thread) => thread.call("findArbiterAt", bell)),
    ]);
  }

  /**
   * Sends a change to the threads, and resolves once all have applied it. With `movesQueues`, the
   * port threads first move their backlogs to new mailboxes, and the arbiter is told after that.
   */
  async publish(
    ports: PortPlan[],
    links: HostedLink[],
    removed: number[],
    movesQueues: boolean,
  ): Promise<void> {
    for (const id of removed) this.#links.delete(id);
    for (const link of links) this.#links.set(link.plan.id, link);
    const toTell = ports.length + removed.length > 0 ? this.#portThreads : [];
    const tellArbiter = (): Promise<void> =>
      this.#tellArbiter(links.map(({ plan }) => plan.id), removed);
    await Promise.all([
      movesQueues || tellArbiter(),
      ...toTell.map((thread) => thread.call("changePorts", ports, removed)),
    ]);
    if (movesQueues) await tellArbiter();
  }

  async setClasses(classes: readonly TrafficClass[]): Promise<void> {
    await Promise.all(this.#portThreads.map((thread) => thread.call("setClasses", classes)));
  }

  /** Sends changed links to the arbiter, a few in each call so that frames move in between. */
  async #tellArbiter(ids: number[], removed: number[]): Promise<void> {
    for (let gone = removed; ids.length + gone.length > 0; gone = []) {
      // A link may have changed again while it waited for its turn.
      const links = ids.splice(0, LINKS_PER_CALL).flatMap((id) => this.#links.get(id) ?? []);
      await this.#host?.call("arbitrate", links, gone, this.#clients()).catch(ignoreAbandoned);
    }
  }

  #clients(): number {
    return Math.max(-1, ...this.#links.keys()) + 1;
  }

  /**
   * Each thread's report on all ports, or on the port `only`, which interrupts it for less time.
   */
  report(only?: number): Promise<ThreadReport[]> {
    return Promise.all(this.#portThreads.map((thread) => thread.call("report", only)));
  }

  /** All threads' reports on the ports that have been active since the last call. */
  async reportActivity(): Promise<PortReport[]> {
    const reports = this.#portThreads.map((thread) => thread.call("reportActivity"));
    return (await Promise.all(reports)).flat();
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    for (const spare of this.#spares) spare.abandon();
    await Promise.all([this.#arbiterThread, ...this.#portThreads].map((thread) => thread?.stop()));
    for (const fd of [...this.#bellFds.splice(1), ...this.#epollFds.splice(0)]) close(fd);
  }
}
