/** Whose turn it is inside a flow: which class, and which of that class's connections. */

import type { TrafficClass } from "../../net/classes.ts";
import { type ConnectionQueue, QueueList } from "./connections.ts";

/** The bytes that a connection may send in one turn. */
const QUANTUM = 1514;
/**
 * With this many queues waiting, no more go first, so that a flood of one-packet connections cannot
 * starve the others.
 */
const CROWD = 1024;
const PRIORITIES = 8;

/**
 * The connections of one class, in deficit round robin. As in fq_codel (RFC 8290), a queue that was
 * empty is "new", and goes before the "old" ones until it has used up a turn.
 */
export class ClassTurns {
  readonly weight: number = 0;
  readonly priority: number = 0;
  /** The bytes that it has sent, over its weight. Begins as -0 so that V8 stores a double. */
  service = -0;
  /** The queue that sent the class's latest frame, if it was old then. */
  lastServed: ConnectionQueue | undefined = undefined;
  readonly #new = new QueueList();
  readonly #old = new QueueList();
  /** A round gives each old queue one turn. */
  #round = 0;
  #turnsLeft = 0;

  constructor({ weight, priority }: TrafficClass) {
    this.weight = weight;
    this.priority = priority;
  }

  get size(): number {
    return this.#new.size + this.#old.size;
  }

  isOld(queue: ConnectionQueue): boolean {
    return queue.list === this.#old;
  }

  /** Takes in a queue that has frames. It gets one turn a round, however often it empties. */
  join(queue: ConnectionQueue): void {
    // On a short path, TCP refills a queue as soon as its turn has emptied it. That is no new queue.
    const isRefilled = queue === this.lastServed && queue.deficit <= 0 && this.#old.size > 0;
    if (this.#old.size === 0) this.#giveTurn(queue, QUANTUM);
    else if (isRefilled || queue.round !== this.#round) {
      this.#giveTurn(queue, Math.min(0, queue.deficit) + QUANTUM);
    }
    if (queue.deficit > 0 && this.size < CROWD && !isRefilled) this.#new.append(queue);
    else this.#old.append(queue);
  }

  /** The queue that sends next. The class must have one. */
  get current(): ConnectionQueue {
    while (true) {
      const queue = this.#new.first ?? this.#old.first!;
      if (queue.deficit > 0) return queue;
      this.endTurn(queue);
      this.#giveTurn(queue, queue.deficit + QUANTUM);
      this.#old.append(queue);
    }
  }

  /** Call before a queue is moved from its place. */
  endTurn(queue: ConnectionQueue): void {
    if (queue !== this.#old.first || --this.#turnsLeft > 0) return;
    this.#round = this.#round + 1 & 0x3fffffff;
    this.#turnsLeft = this.#old.size;
  }

  #giveTurn(queue: ConnectionQueue, deficit: number): void {
    queue.deficit = deficit;
    queue.round = this.#round;
  }
}

/** The classes of one flow: by priority, and then by start-time fair queueing on their weights. */
export class Turns {
  readonly classes: readonly ClassTurns[];
  /** By priority, the service of the class that sent last, as it was before that frame. */
  readonly #virtualTimes = new Float64Array(PRIORITIES);

  constructor(classes: readonly TrafficClass[]) {
    this.classes = classes.map((spec) => new ClassTurns(spec));
  }

  /** Takes in a queue whose oldest frame is of this class. */
  join(queue: ConnectionQueue, classIndex: number): void {
    const turns = this.classes[classIndex];
    // Idling earns a class no credit.
    if (turns.size === 0) {
      turns.service = Math.max(turns.service, this.#virtualTimes[turns.priority]);
    }
    queue.classIndex = classIndex;
    turns.join(queue);
  }

  /** The class that sends next, if any has frames. */
  get current(): ClassTurns | undefined {
    let best: ClassTurns | undefined;
    for (let at = 0; at < this.classes.length; at++) {
      const turns = this.classes[at];
      if (turns.size > 0 && (best === undefined || goesBefore(turns, best))) best = turns;
    }
    return best;
  }

  /** Counts a frame that a queue of this class has sent. */
  charge(turns: ClassTurns, queue: ConnectionQueue, bytes: number): void {
    queue.deficit -= bytes;
    turns.lastServed = turns.isOld(queue) ? queue : undefined;
    this.#virtualTimes[turns.priority] = turns.service;
    turns.service += bytes / turns.weight;
  }
}

function goesBefore(a: ClassTurns, b: ClassTurns): boolean {
  return a.priority === b.priority ? a.service < b.service : a.priority > b.priority;
}
