/** The messages between the control thread and a worker. */

/** A worker's methods. Arguments and results are plain data. */
export type Methods<Api> = { [Name in keyof Api]: (...args: never[]) => unknown };

export type Request =
  /** `posted` counts the calls, so that a busy loop can see with one read that one waits. */
  | { readonly setup: unknown; readonly posted: Int32Array }
  | { readonly id: number; readonly method: string; readonly args: unknown[] };

export type Reply<Notice> =
  | { readonly id: number; readonly result?: unknown; readonly refusal?: string }
  | { readonly notice: Notice }
  | { readonly stray: string }
  | { readonly death: string };

/** The call that every worker answers: it stops its loop for good. */
export const HALT = "halt";
