/**
 * Flow queueing with CoDel (RFC 8290), with classes: decides which of a flow's frames goes next,
 * and which to drop. To it, a frame is only a number.
 *
 * @module
 */

import { roll } from "../../common/dice.ts";
import { NO_CLASSES, type TrafficClass } from "../../net/classes.ts";
import { Drop } from "../../ports/drops.ts";
import { NOT_IP, type Placement } from "./classifier.ts";
import { CodelSettings } from "./codel.ts";
import { type ConnectionQueue, ConnectionTable } from "./connections.ts";
import { Entries, Fifo } from "./entries.ts";
import { Turns } from "./turns.ts";

const NONE = -1;

/** Does to frames what a qdisc decides. */
export interface FrameOwner {
  drop(frame: number, classIndex: number, reason: Drop): void;
  /** Marks a frame for ECN. Returns it or a marked copy, or -1 if it must be dropped instead. */
  mark(frame: number, classIndex: number): number;
}

export class FqCodel {
  readonly owner: FrameOwner;
  readonly entries = new Entries();
  readonly codel = new CodelSettings();
  /** How many frames wait, and the sum of their charges. */
  frames = 0;
  bytes = 0;
  /** The charge of the new queue's frame for which {@link take} last lacked credit, or else 0. */
  wantedByNew = 0;
  readonly #table = new ConnectionTable();
  #turns = new Turns(NO_CLASSES);
  /** Frames that go before all others. */
  readonly #front = new Fifo();
  /** The longest queue as of the latest arrivals, so that a drop need not look at all queues. */
  #longest = this.#table.queueOf(NOT_IP);
  #dice = 0;

  constructor(owner: FrameOwner) {
    this.owner = owner;
  }

  /** Call only while no frame waits. */
  setClasses(classes: readonly TrafficClass[]): void {
    this.#turns = new Turns(classes);
  }

  /** The charges of the frames that one connection has waiting. */
  bytesOf(connection: number): number {
    return this.#table.queueOf(connection).bytes;
  }

  /** `stamp` is the tick at which the frame arrived. */
  add(frame: number, charge: number, stamp: number, { connection, classIndex }: Placement): void {
    const queue = this.#table.queueOf(connection);
    if (queue.isEmpty) {
      this.#table.markBusy(queue);
      this.#turns.join(queue, classIndex);
    }
    this.#push(queue, this.entries.create(frame, charge, stamp, classIndex));
    if (queue.bytes > this.#longest.bytes) this.#longest = queue;
  }

  /** Adds a frame that no frame added with {@link add} may overtake. */
  addInFront(frame: number, charge: number, stamp: number, classIndex: number): void {
    this.#push(this.#front, this.entries.create(frame, charge, stamp, classIndex));
  }

  /**
   * Removes and returns the entry that goes next, unless its charge is above `credit`, or above
   * `bulkCredit` if it is from an old queue. Returns -1 then. The caller frees the entry.
   */
  take(now: number, credit: number, bulkCredit: number): number {
    const { entries } = this;
    this.wantedByNew = 0;
    if (!this.#front.isEmpty) {
      return entries.chargeOf(this.#front.head) > credit ? NONE : this.#shift(this.#front);
    }
    for (let turns = this.#turns.current; turns !== undefined; turns = this.#turns.current) {
      const queue = turns.current;
      const charge = entries.chargeOf(queue.head);
      const isIp = queue.isIp;
      const isOld = turns.isOld(queue);
      if (charge > (isIp && isOld ? bulkCredit : credit)) {
        if (!isOld) this.wantedByNew = charge;
        break;
      }
      const entry = this.#shift(queue);
      const delay = now - entries.stampOf(entry) | 0;
      const isSignalled = isIp && queue.codel.signals(now, delay, queue.isEmpty, this.codel);
      const survives = !isSignalled || this.#signal(queue, entry);
      if (survives) this.#turns.charge(turns, queue, charge);
      this.#followHead(queue);
      if (survives) return entry;
    }
    return NONE;
  }

  /** Makes room, by dropping the oldest frame of the longest queue. False if nothing waits. */
  dropFromLongest(reason: Drop): boolean {
    if (this.frames === 0) return false;
    if (this.bytes === this.#front.bytes) {
      this.#drop(this.#shift(this.#front), reason);
      return true;
    }
    const queue = this.#findLongest();
    this.#drop(this.#shift(queue), reason);
    this.#followHead(queue);
    return true;
  }

  /** Removes every entry, and returns them oldest first. Allocates, so it is for changes only. */
  takeAll(): number[] {
    const front: number[] = [];
    const rest: number[] = [];
    while (!this.#front.isEmpty) front.push(this.#shift(this.#front));
    while (this.#table.busyCount > 0) {
      const [queue] = this.#table.busy;
      while (!queue.isEmpty) rest.push(this.#shift(queue));
      this.#followHead(queue);
    }
    const { entries } = this;
    return [...front, ...rest.sort((a, b) => entries.stampOf(a) - entries.stampOf(b) | 0)];
  }

  /** The longest queue or, if that has shrunk since it was noted, any that is not below average. */
  #findLongest(): ConnectionQueue {
    const { busy, busyCount } = this.#table;
    const average = (this.bytes - this.#front.bytes) / busyCount;
    if (this.#longest.bytes > average) return this.#longest;
    // From a pseudo-random place, or the same connection could be chosen every time.
    this.#dice = roll(this.#dice);
    let at = (this.#dice >>> 8) % busyCount;
    while (busy[at].bytes < average) at = at + 1 === busyCount ? 0 : at + 1;
    return this.#longest = busy[at];
  }

  /**
   * A queue has lost its oldest frame. It takes its turns in the class of the next one, so that a
   * connection stays in order even if its frames are of several classes.
   */
  #followHead(queue: ConnectionQueue): void {
    const classIndex = queue.isEmpty ? NONE : this.entries.classOf(queue.head);
    if (classIndex === queue.classIndex) return;
    this.#turns.classes[queue.classIndex].endTurn(queue);
    if (classIndex === NONE) this.#table.markEmpty(queue);
    else this.#turns.join(queue, classIndex);
  }

  /** Returns whether a frame that {@link take} gave was marked. If not, its entry is freed. */
  markOrDrop(entry: number, reason: Drop): boolean {
    const isMarked = this.#mark(entry);
    if (!isMarked) this.#drop(entry, reason);
    return isMarked;
  }

  /**
   * Returns whether the frame survives. TCP sends a retransmission without ECN, and it is the worst
   * frame to lose. So after a mark, one frame that cannot be marked is let through.
   */
  #signal({ codel }: ConnectionQueue, entry: number): boolean {
    const isSpared = codel.wasMarked;
    codel.wasMarked = this.#mark(entry);
    if (!codel.wasMarked && !isSpared) this.#drop(entry, Drop.Codel);
    return codel.wasMarked || isSpared;
  }

  /** Returns whether the frame was marked. */
  #mark(entry: number): boolean {
    const { entries } = this;
    const marked = this.owner.mark(entries.frameOf(entry), entries.classOf(entry));
    if (marked !== NONE) entries.setFrame(entry, marked);
    return marked !== NONE;
  }

  #drop(entry: number, reason: Drop): void {
    this.owner.drop(this.entries.frameOf(entry), this.entries.classOf(entry), reason);
    this.entries.free(entry);
  }

  #push(fifo: Fifo, entry: number): void {
    this.entries.push(fifo, entry);
    this.frames++;
    this.bytes += this.entries.chargeOf(entry);
  }

  #shift(fifo: Fifo): number {
    const entry = this.entries.shift(fifo);
    this.frames--;
    this.bytes -= this.entries.chargeOf(entry);
    return entry;
  }
}
