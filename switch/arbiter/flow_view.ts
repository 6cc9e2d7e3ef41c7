/** The arbiter's side of a mailbox. It can be rebuilt from the mailbox at any time. */

import type { Scheduler } from "../../plugins/contract.ts";
import { markRun, type Run, runsFrom } from "./arrival_log.ts";
import type { Account } from "./ledger.ts";
import type { Clock } from "./link_clock.ts";
import { ATTEMPTS, type MailboxBlock } from "./mailbox_block.ts";
import type { FlowPlan } from "./plan.ts";
import type { Snapshot } from "./snapshot.ts";
import { TenantScheduler } from "./tenants.ts";

export class FlowView {
  readonly index: number = 0;
  readonly client: number = 0;
  readonly bell: number = 0;
  /** Its entry in the link's ledger, if the link has one. */
  readonly account: Account | undefined;
  /** The client has left grants undrained for too long, and is not scheduled until it drains. */
  late = false;
  /** When the client last had nothing to drain, or drained something. */
  movedAt = 0;
  /** The mailbox positions last read from the client (drained) and published to it (granted). */
  #drained = 0;
  #granted = 0;
  #attempts = 0;
  #pending = 0;

  readonly #snapshot: Snapshot;
  readonly #block: MailboxBlock;
  readonly #words: Int32Array;
  readonly #slots: number = 0;
  readonly #drainedWord: number = 0;
  readonly #grantedWord: number = 0;

  constructor(
    index: number,
    plan: FlowPlan,
    block: MailboxBlock,
    snapshot: Snapshot,
    account: Account | undefined,
  ) {
    this.account = account;
    this.#block = block;
    this.index = index;
    this.client = plan.client;
    this.bell = plan.bell;
    this.#snapshot = snapshot;
    this.#words = block.words;
    this.#slots = block.slots;
    this.#drainedWord = block.drainedWord(plan.client);
    this.#grantedWord = block.grantedWord(plan.client);
    snapshot.open(index, plan.client, plan.maxLength);
  }

  /** Packets that are enqueued in the scheduler and not yet granted. */
  get backlog(): number {
    return this.#snapshot.backlogOf(this.index);
  }

  /** Whether its packets may be enqueued in the scheduler: it is neither late nor held back. */
  get hasTurns(): boolean {
    return !this.late && (this.account === undefined || !this.account.isHeld);
  }

  /** Whether it has packets to grant, counting those not yet enqueued. False if it is late. */
  get isWaiting(): boolean {
    if (this.late) return false;
    if (this.backlog > 0) return true;
    const slot = this.#snapshot.seenTo(this.index) & this.#slots - 1;
    return this.outstanding < this.#slots &&
      this.#words[this.#block.firstSlot(this.client) + slot] !== 0;
  }

  /** Packets granted and not yet drained; below 0 if the client has withdrawn its requests. */
  get outstanding(): number {
    return this.#granted - this.#drained | 0;
  }

  /** Forgets what was enqueued, so that the next `collect` enqueues every pending packet again. */
  rewind(): void {
    this.#drained = Atomics.load(this.#words, this.#drainedWord);
    this.#granted = this.#words[this.#grantedWord];
    if (this.outstanding < 0) this.#words[this.#grantedWord] = this.#granted = this.#drained;
    this.#snapshot.rewind(this.index, this.#granted);
  }

  /** Reads the client's progress. True if it has drained, or tried to, since the last call. */
  followClient(): boolean {
    const attempts = this.#words[this.#drainedWord + ATTEMPTS];
    if (this.#words[this.#drainedWord] === this.#drained && attempts === this.#attempts) {
      return false;
    }
    this.#attempts = attempts;
    this.#drained = Atomics.load(this.#words, this.#drainedWord);
    return true;
  }

  /** Enqueues the new requests, and logs their arrival as `run`. False if there were none. */
  collect(scheduler: Scheduler, aggregate: number, run: number, clock: Clock): boolean {
    const end = this.#drained + this.#slots | 0;
    if (!this.#snapshot.hasNew(this.index, end)) return false;
    this.collectTo(end, scheduler, aggregate);
    markRun(this.#block, this.client, this.#snapshot.seenTo(this.index), run, clock);
    return true;
  }

  /** Enqueues the requests up to mailbox position `end`. */
  collectTo(end: number, scheduler: Scheduler, aggregate: number): void {
    if (scheduler instanceof TenantScheduler) scheduler.collect(this.index, end, aggregate);
    else this.#snapshot.collect(this.index, end, aggregate, scheduler, this.index);
  }

  /** Counts its new requests, without reading each. */
  countPending(): number {
    const words = this.#words;
    const mask = this.#slots - 1;
    const firstSlot = this.#block.firstSlot(this.client);
    const seen = this.#snapshot.seenTo(this.index);
    // Requests are consecutive and empty slots are 0, so bisect. Most often there is none.
    let low = 0;
    let high = this.#drained + this.#slots - seen | 0;
    for (let count = 1; low < high; count = (low + high + 1) >> 1) {
      if (words[firstSlot + (seen + count - 1 & mask)] === 0) high = count - 1;
      else low = count;
    }
    return this.#pending = low;
  }

  /** Grants the requests that were counted, past the scheduler. It must have no backlog. */
  grantPending(): void {
    this.#snapshot.rewind(this.index, this.#snapshot.seenTo(this.index) + this.#pending | 0);
  }

  /** The runs of its packets that are not yet granted. Call after {@link rewind}. */
  pendingRuns(): Run[] {
    return runsFrom(this.#block, this.client, this.#granted);
  }

  /** Writes the flow's grants to its mailbox. Returns how many packets are newly granted. */
  publish(): number {
    const granted = this.#snapshot.grantedTo(this.index);
    const packets = granted - this.#granted | 0;
    if (packets !== 0) this.#words[this.#grantedWord] = this.#granted = granted;
    return packets;
  }
}
