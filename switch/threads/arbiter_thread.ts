/**
 * The worker that runs only the arbiter. The arbiter can be rebuilt from the mailboxes, so a user's
 * plugin runs here under a timeout that may interrupt it at any point.
 */

import { pinThread, SystemClock, threadCpuTime } from "../../ffi/thread.ts";
import type { ArbiterCore } from "../arbiter/core.ts";
import { ArbiterLoop } from "../arbiter/loop.ts";
import { ARBITER_BELL } from "../arbiter/shared_state.ts";
import { ContractViolation } from "../arbiter/snapshot.ts";
import { runWithTimeout } from "../plugin_host/timeout.ts";
import {
  ArbiterHost,
  type BellFds,
  bellOf,
  type HostApi,
  type PluginFault,
} from "./arbiter_host.ts";
import { type Control, serve, type Service } from "./serve.ts";

export interface ArbiterThreadSetup {
  readonly sharedState: Int32Array;
  readonly bellFds: BellFds;
  /** The least time between two scans (the paper's ΔA), in nanoseconds. */
  readonly scanSpacing: number;
  /** Nanoseconds to keep scanning after a grant, before it may sleep. */
  readonly busyPoll?: number;
  readonly cpu?: number;
}

export interface ArbiterThreadApi extends HostApi {
  /** Nanoseconds that the thread has been running. */
  cpuTime(): number;
}

/** Nanoseconds of work under one timeout. No sleep within a slice is longer. */
const SLICE = 25e6;
const SLICE_TIMEOUT_MS = 250;
/**
 * The CPU nanoseconds that prove that a plugin caused a timeout. With fewer, the thread may only
 * have been suspended or starved.
 */
const GUILTY_CPU_TIME = 3 * SLICE;
/** After this many timeouts in a row the plugin is blamed anyway, as it must be blocked. */
const MAX_OVERRUNS = 3;

class ArbiterThread implements Service<ArbiterThreadApi> {
  readonly api: ArbiterThreadApi;
  readonly control: Control<PluginFault>;
  readonly #clock = new SystemClock();
  readonly #host: ArbiterHost;
  readonly #loop: ArbiterLoop;
  #overruns = 0;

  constructor(setup: ArbiterThreadSetup, control: Control<PluginFault>) {
    this.control = control;
    const { sharedState, bellFds, scanSpacing, cpu } = setup;
    if (cpu !== undefined) pinThread(cpu);
    const bells = bellFds.map((_, bell) => bellOf(sharedState, bell, bellFds));
    this.#host = new ArbiterHost(sharedState, this.#clock, bells, (fault) => control.tell(fault));
    this.#loop = new ArbiterLoop(this.#clock, bells[ARBITER_BELL], scanSpacing, control);
    this.#loop.busyPoll = setup.busyPoll ?? 0;
    this.api = { ...this.#host.api, cpuTime: threadCpuTime };
  }

  run(): void {
    const { core, pluginLinks } = this.#host;
    if (core === undefined) return;
    do {
      this.#loop.longestSleep = pluginLinks.size > 0 ? SLICE : Infinity;
      if (pluginLinks.size > 0) this.#runTimedSlice(core);
      else this.#loop.step(core);
    } while (!this.control.isWanted());
  }

  #runTimedSlice(core: ArbiterCore): void {
    const cpuBefore = threadCpuTime();
    if (runWithTimeout(() => this.#runSlice(core), SLICE_TIMEOUT_MS)) {
      this.#overruns = 0;
      return;
    }
    if (this.control.isAbandoned) return;
    const suspect = core.scanning;
    core.recover();
    if (!this.#host.pluginLinks.has(suspect)) return;
    if (++this.#overruns < MAX_OVERRUNS && threadCpuTime() - cpuBefore < GUILTY_CPU_TIME) return;
    this.#overruns = 0;
    core.evict(
      suspect,
      new ContractViolation(`${core.calling} did not return in ${SLICE_TIMEOUT_MS} ms`),
    );
  }

  #runSlice(core: ArbiterCore): void {
    const clock = this.#clock;
    clock.read();
    const end = clock.now + SLICE;
    do this.#loop.step(core); while (clock.now < end && !this.control.isWanted());
  }
}

serve((setup: ArbiterThreadSetup, control: Control<PluginFault>) =>
  new ArbiterThread(setup, control)
);
