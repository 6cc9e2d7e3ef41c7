/** Why a frame was not delivered. */
export enum Drop {
  /** Shorter than an Ethernet header. */
  Short,
  /** Longer than the MTU of the sender or of the receiver allows. */
  Oversize,
  /** The sender's ring gave a length or an index that cannot be right. */
  BadSlot,
  /** The virtio-net header does not fit the frame. */
  BadOffload,
  /** The source address is a multicast one, or one that this port may not use. */
  BadSource,
  /** Its VLAN, or its tag, is not allowed on the sender's port or on the receiver's. */
  Vlan,
  /** The sender and the receiver are both isolated. */
  Isolated,
  /** The destination lives on the port that the frame came from. */
  SamePort,
  /** There was no other port to flood it to. */
  NoDestination,
  /** The sender's pool is running low. */
  NoBuffer,
  QueueFull,
  /** Nothing is attached to the receiving port, or its interface is down. */
  LinkDown,
  /** It waited in a queue that overflowed while the receiver had stalled. */
  Stale,
  /** The sender or the receiver was removed while it waited. */
  PortClosed,
  /** The receiver refused it for good. */
  SendError,
}

/** The names that users see, such as "queue-full", by {@link Drop}. */
export const DROP_NAMES: readonly string[] = Object.keys(Drop)
  .filter((key) => Number.isNaN(Number(key)))
  .map((key) => key.replace(/\B[A-Z]/g, "-$&").toLowerCase());

/** Whether a sender that works as it should never has such a drop. */
export function isSendersFault(reason: Drop): boolean {
  return reason <= Drop.Vlan;
}
