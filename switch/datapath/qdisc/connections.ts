/**
 * The queue of each connection, found by its hash. Unlike in Linux's fq_codel, connections never
 * share a queue because they share a bucket, so a call cannot land behind a backup.
 *
 * @module
 */

import { NOT_IP } from "./classifier.ts";
import { Codel } from "./codel.ts";
import { Fifo } from "./entries.ts";

/** A power of two. */
const BUCKETS = 1024;
/** Until there are this many queues, an empty one keeps its CoDel state for its connection. */
const REMEMBERED = 1024;

export class ConnectionQueue extends Fifo {
  connection = 0;
  isIp = false;
  readonly codel = new Codel();
  /** The bytes that it may still send in its turn. */
  deficit = 0;
  /** The round of its class in which it was last given a turn. */
  round = 0;
  /** The class in whose turns it takes part, which is that of its oldest frame. */
  classIndex = 0;
  /** Every queue is in one list: of the new or the old queues of a class, or of the empty ones. */
  list: QueueList | undefined = undefined;
  previous: ConnectionQueue | undefined = undefined;
  next: ConnectionQueue | undefined = undefined;
  busyIndex = 0;
  nextInBucket: ConnectionQueue | undefined = undefined;
}

/** A doubly linked list of queues. */
export class QueueList {
  first: ConnectionQueue | undefined = undefined;
  #last: ConnectionQueue | undefined = undefined;
  size = 0;

  /** Moves a queue to the end of this list, from whichever it is in. */
  append(queue: ConnectionQueue): void {
    if (queue.list !== undefined) queue.list.#remove(queue);
    queue.list = this;
    queue.previous = this.#last;
    queue.next = undefined;
    if (this.#last === undefined) this.first = queue;
    else this.#last.next = queue;
    this.#last = queue;
    this.size++;
  }

  #remove({ previous, next }: ConnectionQueue): void {
    if (previous === undefined) this.first = next;
    else previous.next = next;
    if (next === undefined) this.#last = previous;
    else next.previous = previous;
    this.size--;
  }
}

/** Queues are made as they are first needed, and then reused. */
export class ConnectionTable {
  /** The queues that have frames, in no order. Those from {@link busyCount} on are stale. */
  readonly busy: ConnectionQueue[] = [];
  busyCount = 0;
  /** The empty queues, in the order in which they emptied. */
  readonly #empty = new QueueList();
  readonly #buckets = new Array<ConnectionQueue | undefined>(BUCKETS).fill(undefined);

  /** The connection's queue. If it had none, the one returned is empty. */
  queueOf(connection: number): ConnectionQueue {
    let queue = this.#buckets[bucketOf(connection)];
    while (queue !== undefined && queue.connection !== connection) queue = queue.nextInBucket;
    return queue ?? this.#assign(connection);
  }

  /** An empty queue is about to get a frame. */
  markBusy(queue: ConnectionQueue): void {
    this.busy[queue.busyIndex = this.busyCount++] = queue;
  }

  /** A queue has lost its last frame. */
  markEmpty(queue: ConnectionQueue): void {
    const last = this.busy[--this.busyCount];
    this.busy[last.busyIndex = queue.busyIndex] = last;
    this.#empty.append(queue);
  }

  #assign(connection: number): ConnectionQueue {
    let queue = this.busy.length < REMEMBERED ? undefined : this.#empty.first;
    if (queue === undefined) this.busy.push(queue = new ConnectionQueue());
    else this.#removeFromBucket(queue);
    this.#empty.append(queue);
    queue.connection = connection;
    queue.isIp = connection !== NOT_IP;
    queue.codel.reset();
    queue.deficit = 0;
    queue.round = -1;
    queue.nextInBucket = this.#buckets[bucketOf(connection)];
    return this.#buckets[bucketOf(connection)] = queue;
  }

  #removeFromBucket(queue: ConnectionQueue): void {
    const bucket = bucketOf(queue.connection);
    let before = this.#buckets[bucket]!;
    if (before === queue) {
      this.#buckets[bucket] = queue.nextInBucket;
      return;
    }
    while (before.nextInBucket !== queue) before = before.nextInBucket!;
    before.nextInBucket = queue.nextInBucket;
  }
}

function bucketOf(connection: number): number {
  return connection >> 1 & BUCKETS - 1;
}
