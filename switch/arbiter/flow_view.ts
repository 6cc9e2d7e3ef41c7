/** The arbiter's side of a mailbox. All of it can be made again from the mailbox. */

import type { Scheduler } from "../../plugins/contract.ts";
import { ATTEMPTS, type MailboxBlock } from "./mailbox.ts";
import type { FlowPlan } from "./plan.ts";
import type { Snapshot } from "./snapshot.ts";

export class FlowView {
  readonly index: number = 0;
  readonly client: number = 0;
  readonly bell: number = 0;
  /** The client has left grants undrained for too long, and has no turns until it comes back. */
  late = false;
  /** When the client last had nothing to drain, or drained something. */
  movedAt = 0;
  /** Positions in the mailbox, as the client has shown and been shown them. */
  #drained = 0;
  #granted = 0;
  #attempts = 0;

  readonly #snapshot: Snapshot;
  readonly #words: Int32Array;
  readonly #slots: number = 0;
  readonly #drainedWord: number = 0;
  readonly #grantedWord: number = 0;

  constructor(index: number, plan: FlowPlan, block: MailboxBlock, snapshot: Snapshot) {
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

  /** Packets that the scheduler owes this flow. */
  get backlog(): number {
    return this.#snapshot.backlogOf(this.index);
  }

  /** Packets granted and not yet drained; below 0 if the client has withdrawn its requests. */
  get outstanding(): number {
    return this.#granted - this.#drained | 0;
  }

  /** Forgets what the scheduler was told, so that the next `collect` tells it all again. */
  rewind(): void {
    this.#drained = Atomics.load(this.#words, this.#drainedWord);
    this.#granted = this.#words[this.#grantedWord];
    if (this.outstanding < 0) this.#words[this.#grantedWord] = this.#granted = this.#drained;
    this.#snapshot.rewind(this.index, this.#granted);
  }

  /** Tells whether the client has drained anything since the last call, or has tried to. */
  followClient(): boolean {
    const attempts = this.#words[this.#drainedWord + ATTEMPTS];
    if (this.#words[this.#drainedWord] === this.#drained && attempts === this.#attempts) {
      return false;
    }
    this.#attempts = attempts;
    this.#drained = Atomics.load(this.#words, this.#drainedWord);
    return true;
  }

  /** Tells the scheduler of the new requests. */
  collect(scheduler: Scheduler, aggregate: number): void {
    const lapEnd = this.#drained + this.#slots | 0;
    if (aggregate === 0) this.#snapshot.collect(this.index, lapEnd, scheduler);
    else this.#snapshot.collectJoined(this.index, lapEnd, scheduler, aggregate);
  }

  /** Shows the client its grants. Tells whether there were new ones. */
  publish(): boolean {
    const granted = this.#snapshot.grantedTo(this.index);
    if (granted === this.#granted) return false;
    this.#words[this.#grantedWord] = this.#granted = granted;
    return true;
  }
}
