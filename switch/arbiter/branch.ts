/**
 * A tenant, or a port that has none, as a `TenantScheduler` sees it. It chooses among its flows.
 *
 * The top scheduler must be told lengths, so a tenant chooses packets ahead of time. It offers them
 * in bundles, which the top scheduler takes for packets. Only on a fast link has a bundle several.
 *
 * @module
 */

import type { Scheduler } from "../../plugins/contract.ts";
import { MAX_CLIENTS } from "../common/limits.ts";
import { Advances, schedulerOf } from "./advances.ts";
import { ContractViolation, type Snapshot } from "./snapshot.ts";
import { type Tree, WINDOW } from "./tree.ts";

/** The floors within a tenant send at most this many largest packets each in one burst. */
export const FLOOR_BURST = 3;

// A choice is one number: a packet's flow, whether it ends its bundle, and its length.
const FLOW_BITS = Math.ceil(Math.log2(MAX_CLIENTS)) | 0;
const ENDS_BUNDLE = 1 << FLOW_BITS;
const LENGTH_SHIFT = FLOW_BITS + 1;
const FLOW_MASK = ENDS_BUNDLE - 1;

/** Holds the bundle that is being sent, and those that the top scheduler has. */
const RING = 128;
const MOST_IN_BUNDLE = Math.floor(RING / (WINDOW + 1));

export function flowOf(choice: number): number {
  return choice & FLOW_MASK;
}

export function lengthOf(choice: number): number {
  return choice >> LENGTH_SHIFT;
}

export function endsBundle(choice: number): boolean {
  return (choice & ENDS_BUNDLE) !== 0;
}

export class BranchState {
  readonly index: number = 0;
  readonly flows: Int32Array;
  /** Absent if it has only one flow. */
  readonly scheduler: Scheduler | undefined;
  readonly advances: Advances | undefined;
  /** The most bundles that it offers. With 0, the top scheduler is told of each packet instead. */
  readonly window: number = 0;
  /** How far the floors of its ports may take it ahead of its own, in bytes. */
  readonly mostAhead: number = 0;
  /** Its packets that are not yet chosen. */
  unchosen = 0;
  /** Its bundles that the top scheduler holds. */
  offered = 0;
  readonly #snapshot: Snapshot;
  readonly #bundleBytes: number = 0;
  /** The choices in its bundles, oldest first. */
  readonly #ring: Int32Array;
  #head = 0;
  #tail = 0;

  constructor({ branches, top, bundleBytes }: Tree, index: number, snapshot: Snapshot) {
    const { flows, level } = branches[index];
    this.index = index;
    this.flows = Int32Array.from(flows);
    this.scheduler = level && schedulerOf(level);
    this.advances = this.scheduler instanceof Advances ? this.scheduler : undefined;
    this.window = level !== undefined && top.floors[index] === 0 ? WINDOW : 0;
    this.mostAhead = FLOOR_BURST * (flows.length + 1) * top.link.flows[index].maxLength;
    this.#snapshot = snapshot;
    this.#bundleBytes = bundleBytes;
    this.#ring = new Int32Array(this.window > 0 ? RING : 0);
  }

  /** Fills its window in the top scheduler, as far as it has packets. */
  offerTo(top: Scheduler): void {
    for (; this.offered < this.window && this.unchosen > 0; this.offered++) {
      top.enqueue(this.index, this.#chooseBundle());
    }
  }

  /** Removes and returns the oldest choice of its bundles. */
  shift(): number {
    const choice = this.#ring[this.#head];
    this.#head = this.#head + 1 & RING - 1;
    return choice;
  }

  /** Returns the bundle's bytes. */
  #chooseBundle(): number {
    for (let count = 1, bytes = 0;; count++) {
      const choice = this.choose();
      bytes += lengthOf(choice);
      const isLast = bytes >= this.#bundleBytes || this.unchosen === 0 || count === MOST_IN_BUNDLE;
      this.#ring[this.#tail] = isLast ? choice | ENDS_BUNDLE : choice;
      this.#tail = this.#tail + 1 & RING - 1;
      if (isLast) return bytes;
    }
  }

  /** Has its scheduler choose a packet. */
  choose(): number {
    const place = this.scheduler === undefined ? 0 : this.scheduler.dequeue();
    const flow = this.flows[place];
    const choice = flow === undefined ? 0 : this.chooseFrom(flow);
    if (lengthOf(choice) === 0) throw wrongAnswer(place, "inside a tenant");
    return choice;
  }

  /** Chooses a flow's next packet. Its length is 0 if the flow has none left. */
  chooseFrom(flow: number): number {
    this.unchosen--;
    return this.#snapshot.preview(flow) << LENGTH_SHIFT | flow;
  }
}

export function wrongAnswer(answer: unknown, where: string): Error {
  return new ContractViolation(
    `dequeue returned ${String(answer)} ${where}, which is no flow that has a packet`,
  );
}
