/** The sizes that shared memory is laid out for. */

/** Clients and links are both numbered from 0 to below this. */
export const MAX_CLIENTS = 500;
/** The most threads that can send on one link at the same moment. */
export const MAX_TX_QUEUES = 16;
/** The longest packet that an algorithm is given, and is checked and simulated with. */
export const MAX_LENGTH = 131072;
