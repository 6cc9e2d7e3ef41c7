/** A running switch. The library, the commands and the control API all act through it. */

import { isDeepStrictEqual } from "node:util";
import { loadLibrary } from "../../ffi/library.ts";
import { watchesSettled } from "../../ffi/poll.ts";
import { unlessAborted, within } from "../common/deadline.ts";
import { Failure, messageOf } from "../common/errors.ts";
import { limited, type Log } from "../common/log.ts";
import { holdSources } from "../common/sources.ts";
import { classesInOrder, type ClassSpec } from "../config/classes.ts";
import type { Declared, Settings } from "../config/settings.ts";
import { MacTable } from "../datapath/mac_table.ts";
import { DEFAULT_ALGORITHM, isUserPlugin } from "../plugin_host/loader.ts";
import { isAbandoned } from "../ports/registry.ts";
import type { PortSpec } from "../ports/spec.ts";
import { type Place, ThreadPool } from "../threads/thread_pool.ts";
import { assembleActivity } from "./activity.ts";
import { Algorithms, type Ready } from "./algorithms.ts";
import { applyChange, type Change, DisruptiveFailure } from "./change.ts";
import { DormantPorts } from "./dormant.ts";
import { LoadJudge, LoadMeter, SAMPLE_INTERVAL_MS } from "./load.ts";
import type { Port } from "./port.ts";
import { PortManager } from "./port_manager.ts";
import { assemblePortStatus, assembleStatus, describeClasses } from "./status.ts";
import type { PortStatus, Status, TenantStatus } from "./status_types.ts";
import type { Draft, Store } from "./store.ts";
import { describeTenants } from "./tenant_status.ts";

const CHORE_INTERVAL_MS = 1000;
/**
 * The timeout of each step of stopping: finishing changes, closing ports, and ending fd watches.
 */
const STOP_TIMEOUT_MS = 15_000;

/** How a switch that keeps its state starts. */
export interface Persistence {
  readonly store: Store;
  /** Those of its first ports that were open before. Undefined if there was no state. */
  readonly returning?: ReadonlySet<PortSpec>;
}

export class Controller {
  readonly table = new MacTable();
  readonly portManager: PortManager;
  readonly dormant: DormantPorts;
  /** The algorithm of the ports that name none. */
  defaultAlgorithm: string;
  /** The classes that have been declared, in the order in which they are matched. */
  classes: readonly ClassSpec[] = [];
  readonly #threadPool: ThreadPool;
  readonly #algorithms: Algorithms;
  #store?: Store;
  #isTending = false;
  readonly #judge = new LoadJudge();
  readonly #timers: ReturnType<typeof setInterval>[] = [];
  readonly #closed = Promise.withResolvers<void>();
  /** The last change in line. Changes run one at a time. */
  #lastTurn: Promise<unknown> = Promise.resolve();
  /**
   * The default algorithm as it was loaded. New ports get this version even if the file changes.
   */
  #defaultUrl?: string;
  readonly #stopAsked = new AbortController();
  #stopping?: Promise<Status>;
  #death?: Failure;

  private constructor(readonly settings: Settings, readonly log: Log) {
    const logStray = limited(log);
    this.defaultAlgorithm = settings.algorithm;
    this.#threadPool = new ThreadPool(settings, this.table, {
      onNotice: (notice) => this.portManager.onNotice(notice),
      onStrayError: (message) => logStray(`a plugin failed outside the scheduler: ${message}`),
      onDeath: (failure) => this.#onDeath(failure),
      log,
    });
    this.portManager = new PortManager(this.#threadPool, this.table, log);
    const pluginPlace = settings.arbiter === "inline" ? "inline" : "thread";
    this.#algorithms = new Algorithms(this.#threadPool, pluginPlace, this.#stopAsked.signal);
    this.dormant = new DormantPorts(this.portManager, {
      prepare: async ({ algorithm, options }) => {
        const url = algorithm === undefined ? this.#defaultUrl : undefined;
        const ready = await this.#algorithms
          .prepare(algorithm ?? this.defaultAlgorithm, options, url);
        await this.#makeWayFor([ready]);
        return ready;
      },
      tryOn: (ready, link) => this.#algorithms.tryOn(ready, link),
      standIn: () => this.#algorithms.prepare(DEFAULT_ALGORITHM, {}),
    });
  }

  /**
   * Resolves when every port is open. If one cannot be, or if `cancel` is aborted first, it rejects
   * and nothing is left behind.
   */
  static async start(
    settings: Settings,
    log: Log,
    cancel?: AbortSignal,
    persistence?: Persistence,
  ): Promise<Controller> {
    loadLibrary();
    holdSources();
    const controller = new Controller(settings, log);
    const open = async (): Promise<void> => {
      await controller.#inTurn(() => controller.#placeArbiter());
      const { ports, classes, tenants, algorithm } = settings;
      const add = persistence?.returning ? [] : ports;
      await controller.change(() => ({ add, classes, tenants }), algorithm);
      if (persistence) await controller.#inTurn(() => controller.#resume(persistence));
    };
    try {
      await (cancel ? unlessAborted(cancel, open()) : open());
    } catch (error) {
      controller.closed.catch(() => {});
      await controller.stop().catch(() => {});
      throw error;
    }
    controller.#startChores();
    return controller;
  }

  /** Opens the ports of an earlier state, if there was one, and saves every change from now on. */
  async #resume({ store, returning }: Persistence): Promise<void> {
    if (returning) await this.dormant.openAll(this.settings.ports, returning);
    this.#store = store;
    try {
      await this.#save();
    } catch (error) {
      // The earlier state leads to this same switch, so a full disk need not keep it from starting.
      if (!returning) throw error;
      this.log(`${messageOf(error)}; changes are refused until it can be written`);
    }
  }

  async #save(): Promise<void> {
    await (await this.#draft(this.running))?.commit();
  }

  #draft(running: Declared, configured?: Declared): Promise<Draft> | undefined {
    const ports = this.dormant.putLast(running.ports);
    return this.#store?.draft({ ...running, ports }, configured);
  }

  /** Its ports, classes and tenants as they are now. */
  get running(): Declared {
    const { portManager: { ports, tenants }, classes } = this;
    return { ports: ports.map(({ spec }) => spec), classes, tenants };
  }

  /** Resolves when the switch has been stopped. Rejects if one of its threads died. */
  get closed(): Promise<void> {
    return this.#closed.promise;
  }

  #startChores(): void {
    const startedAt = performance.now();
    this.#timers.push(setInterval(() => {
      const now = Math.round((performance.now() - startedAt) / 1000);
      this.portManager.addresses.tend(this.portManager.ports, now, this.settings.ageing);
      this.#threadPool.probeArbiter();
      // What fails here is tried again at the next turn.
      this.#tendPorts().catch(() => {});
    }, CHORE_INTERVAL_MS));
    if (this.settings.arbiter !== "auto") return;
    const meter = new LoadMeter(this.#threadPool);
    const followLoad = async (): Promise<void> => {
      this.#judge.note(await meter.sample());
      if (this.#wantedPlace() !== this.#threadPool.place) {
        await this.#inTurn(() => this.#placeArbiter());
      }
    };
    // This fails only if a thread died or the switch stopped, and both are reported elsewhere.
    this.#timers.push(setInterval(() => followLoad().catch(() => {}), SAMPLE_INTERVAL_MS));
  }

  /** Tries dormant ports again, and removes those whose container has gone. */
  async #tendPorts(): Promise<void> {
    if (this.#isTending) return;
    const abandoned = (): Port[] =>
      this.portManager.ports.filter(({ device, spec }) =>
        "reason" in device.state && isAbandoned(spec)
      );
    this.#isTending = true;
    try {
      if (this.dormant.due.length > 0) {
        await this.#inTurn(async () => {
          if (await this.dormant.retry()) await this.#save();
        });
      }
      if (abandoned().length === 0) return;
      let remove: Port[] = [];
      await this.change(() => ({ remove: remove = abandoned() }));
      for (const { spec } of remove) this.log(`${spec.name}: removed, as its container has gone`);
    } finally {
      this.#isTending = false;
    }
  }

  async #makeWayFor(coming: readonly Ready[]): Promise<void> {
    if (this.#wantedPlace(coming) === "thread") await this.#threadPool.placeArbiter("thread");
  }

  #wantedPlace(coming: readonly Ready[] = []): Place {
    const { arbiter } = this.settings;
    if (arbiter !== "auto") return arbiter;
    const needsTimeout = this.portManager.runsUserPlugin ||
      coming.some(({ url }) => isUserPlugin(url));
    return needsTimeout || this.#judge.isHeavy ? "thread" : "inline";
  }

  #placeArbiter(): Promise<void> {
    return this.#threadPool.placeArbiter(this.#wantedPlace());
  }

  #inTurn<T>(action: () => Promise<T>): Promise<T> {
    if (this.#stopping) return Promise.reject(this.#death ?? new Failure("The switch has stopped"));
    const { responsive } = this.#threadPool;
    if (responsive.aborted) return Promise.reject(responsive.reason);
    let hasBegun = false;
    const turn = this.#lastTurn.then(() => {
      responsive.throwIfAborted();
      hasBegun = true;
      return action();
    });
    this.#lastTurn = turn.catch(() => {});
    return unlessAborted(responsive, turn).catch((error) => {
      if (error !== responsive.reason) throw error;
      if (!hasBegun) throw error;
      const fate = "If it answers again, the change may still take effect";
      throw new DisruptiveFailure(`${error.message}. ${fate}`);
    });
  }

  /** Runs a query to the port threads, and rejects if one of them is or becomes unresponsive. */
  async #ask<T>(question: () => Promise<T>): Promise<T> {
    const { responsive } = this.#threadPool;
    responsive.throwIfAborted();
    return await unlessAborted(responsive, question());
  }

  /**
   * Waits for earlier changes, then calls `plan` and applies the change that it returns. Resolves
   * to the ports that were added.
   */
  change(plan: () => Change, defaultAlgorithm?: string): Promise<Port[]> {
    return this.#inTurn(async () => {
      const fallback = defaultAlgorithm ?? this.defaultAlgorithm;
      const defaultUrl = defaultAlgorithm
        ? (await this.#algorithms.prepare(defaultAlgorithm, {})).url
        : this.#defaultUrl;
      const change = plan();
      const { classes = this.classes } = change;
      const inOrder = classesInOrder(classes);
      // A plugin is read once, however many of the ports name it.
      const urls = new Map<string, string>();
      const added = await applyChange(this.portManager, {
        prepare: async (spec) => {
          const isDefault = spec.algorithm === undefined && change.add?.includes(spec);
          const reference = spec.algorithm ?? fallback;
          const url = isDefault ? defaultUrl : urls.get(reference);
          const ready = await this.#algorithms.prepare(reference, spec.options, url);
          if (!isDefault) urls.set(reference, ready.url);
          return ready;
        },
        tryOn: (ready, link) => this.#algorithms.tryOn(ready, link),
        beforeCommit: (coming) => this.#makeWayFor(coming),
        draft: (ports, tenants) => this.#draft({ ports, classes, tenants }, change.configured),
      }, change);
      this.defaultAlgorithm = fallback;
      this.#defaultUrl = defaultUrl;
      if (!isDeepStrictEqual(classes, this.classes)) await this.#threadPool.setClasses(inOrder);
      this.classes = classes;
      return added;
    });
  }

  status(): Promise<Status> {
    return this.#stopping ?? this.#takeStatus();
  }

  portStatus(name: string): Promise<PortStatus> {
    const { portManager } = this;
    const port = portManager.named(name);
    return this.#ask(() =>
      assemblePortStatus(
        port,
        portManager.ports,
        this.#threadPool.report(port.id),
        this.#algorithms,
        describeClasses(this.classes),
      )
    );
  }

  tenantStatus(): Promise<TenantStatus[]> {
    const { tenants, ports } = this.portManager;
    return this.#ask(async () => describeTenants(tenants, ports, await this.#threadPool.report()));
  }

  /**
   * The ports, with only the flows that have been active since the last call, and with counts per
   * second of that time. It costs far less than a status, and can have only one caller.
   */
  activity(): Promise<PortStatus[]> {
    const { ports } = this.portManager;
    const classes = describeClasses(this.classes);
    return this.#ask(() =>
      assembleActivity(ports, this.#threadPool.reportActivity(), this.#algorithms, classes)
    );
  }

  #takeStatus(): Promise<Status> {
    const { tenants, ports } = this.portManager;
    const { arbiter: mode, threads } = this.settings;
    const about = {
      threads,
      arbiter: { mode, place: this.#threadPool.place },
      addresses: this.table.size,
      classes: describeClasses(this.classes),
    };
    return this.#ask(() =>
      assembleStatus(about, ports, tenants, this.#threadPool.report(), this.#algorithms)
    );
  }

  /** Closes every port, and resolves to the last status. Rejects if a thread cannot give that. */
  stop(): Promise<Status> {
    return this.#stopping ??= this.#stop();
  }

  async #stop(): Promise<Status> {
    this.#stopAsked.abort(new Failure("The switch has stopped"));
    this.#timers.forEach(clearInterval);
    try {
      await within(STOP_TIMEOUT_MS, this.#ask(() => this.#lastTurn));
      return await this.#takeStatus();
    } finally {
      await within(STOP_TIMEOUT_MS, this.portManager.closeAll());
      await within(STOP_TIMEOUT_MS, watchesSettled());
      if (this.#death) this.#closed.reject(this.#death);
      else this.#closed.resolve();
    }
  }

  #onDeath(failure: Failure): void {
    this.#death ??= failure;
    this.stop().catch(() => {});
  }
}
