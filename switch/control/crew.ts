/** The switch's threads, and which of them runs the arbiter. */

import { openEpoll } from "../../ffi/epoll.ts";
import { close, openEvent } from "../../ffi/file.ts";
import { ARBITER_BELL, createBoard } from "../arbiter/board.ts";
import type { Spacing } from "../arbiter/plan.ts";
import type { MacTable } from "../bridge/mac_table.ts";
import type { PortNotice, PortPlan, ThreadReport } from "../bridge/plan.ts";
import {
  bellOf,
  type HostApi,
  type HostedLink,
  type PluginFault,
} from "../threads/arbiter_host.ts";
import type { ArbiterThreadApi, ArbiterThreadSetup } from "../threads/arbiter_thread.ts";
import type { PortThreadApi, PortThreadSetup } from "../threads/port_thread.ts";
import { type Listener, Thread } from "../threads/thread.ts";

export type Place = "inline" | "thread";
export type Notice = PortNotice | PluginFault;

export interface CrewSettings {
  readonly threads: number;
  readonly spacing: Spacing;
  /** One for each port thread, and then one for the arbiter's, as far as they go. */
  readonly cpus: readonly number[];
}

const LINKS_PER_CALL = 16;

export class Crew {
  readonly board = createBoard();
  place: Place = "inline";
  readonly #bellFds: number[];
  /** Opened here, since a thread that dies closes nothing. */
  readonly #epollFds: number[];
  readonly #portThreads: Thread<PortThreadApi, Notice>[];
  #arbiterThread?: Thread<ArbiterThreadApi, Notice>;
  /** Everything that the arbiter has been told, for when it moves. */
  readonly #links = new Map<number, HostedLink>();
  /** None while the arbiter is on its way. */
  #host?: Thread<HostApi, Notice>;

  constructor(
    readonly settings: CrewSettings,
    table: MacTable,
    readonly listener: Listener<Notice>,
  ) {
    const { threads, spacing, cpus } = settings;
    const { board } = this;
    const bellFds = this.#bellFds = [-1, ...Array.from({ length: threads }, openEvent)];
    this.#epollFds = Array.from({ length: threads }, openEpoll);
    this.#portThreads = this.#epollFds.map((epollFd, index) => {
      const setup: PortThreadSetup = {
        index,
        board,
        table: table.buffer,
        bellFds,
        epollFd,
        drainSpacing: spacing.drain,
        cpu: cpus[index],
      };
      const module = import.meta.resolve("../threads/port_thread.ts");
      const bell = bellOf(board, Crew.bellOf(index), bellFds);
      return new Thread(`port thread ${index}`, module, setup, bell, listener);
    });
  }

  static bellOf(thread: number): number {
    return thread + 1;
  }

  /** Started on first use, since it costs memory. */
  get arbiterThread(): Thread<ArbiterThreadApi, Notice> {
    const { board, settings: { threads, spacing, cpus } } = this;
    const bellFds = this.#bellFds;
    const setup = { board, bellFds, scanSpacing: spacing.scan, cpu: cpus[threads] };
    return this.#arbiterThread ??= new Thread(
      "arbiter's thread",
      import.meta.resolve("../threads/arbiter_thread.ts"),
      setup satisfies ArbiterThreadSetup,
      bellOf(board, ARBITER_BELL, bellFds),
      this.listener,
    );
  }

  hostAt(place: Place): Thread<HostApi, Notice> {
    return place === "thread" ? this.arbiterThread : this.#portThreads[0];
  }

  /** Starts the arbiter in `place`, or moves it there. One call at a time. */
  async placeArbiter(place: Place): Promise<void> {
    const host = this.hostAt(place);
    const old = this.#host;
    if (host === old) return;
    const algorithms = new Set([...this.#links.values()].map(({ plan }) => plan.algorithm));
    await Promise.all([...algorithms].map((url) => host.call("load", url)));
    this.#host = undefined;
    await old?.call("release");
    this.#host = host;
    this.place = place;
    const bell = place === "thread" ? ARBITER_BELL : Crew.bellOf(0);
    await Promise.all([
      host.call("arbitrate", [...this.#links.values()], [], this.#clients()),
      ...this.#portThreads.map((thread) => thread.call("findArbiterAt", bell)),
    ]);
  }

  /** Resolves when every thread has taken up the change. */
  async publish(ports: PortPlan[], links: HostedLink[], removed: number[]): Promise<void> {
    for (const id of removed) this.#links.delete(id);
    for (const link of links) this.#links.set(link.plan.id, link);
    const toTell = ports.length + removed.length > 0 ? this.#portThreads : [];
    await Promise.all([
      this.#tellArbiter(links.map(({ plan }) => plan.id), removed),
      ...toTell.map((thread) => thread.call("changePorts", ports, removed)),
    ]);
  }

  /** A few links at a time, so that frames move in between. */
  async #tellArbiter(ids: number[], removed: number[]): Promise<void> {
    for (let gone = removed; ids.length + gone.length > 0; gone = []) {
      // A link may have changed again while it waited for its turn.
      const links = ids.splice(0, LINKS_PER_CALL).flatMap((id) => this.#links.get(id) ?? []);
      await this.#host?.call("arbitrate", links, gone, this.#clients());
    }
  }

  #clients(): number {
    return Math.max(-1, ...this.#links.keys()) + 1;
  }

  /** Of all ports, or of one, which holds the threads up for less. */
  report(only?: number): Promise<ThreadReport[]> {
    return Promise.all(this.#portThreads.map((thread) => thread.call("report", only)));
  }

  async stop(): Promise<void> {
    await Promise.all([this.#arbiterThread, ...this.#portThreads].map((thread) => thread?.stop()));
    for (const fd of [...this.#bellFds.splice(1), ...this.#epollFds.splice(0)]) close(fd);
  }
}
