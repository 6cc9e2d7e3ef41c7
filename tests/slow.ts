/** The test files that `deno task test` leaves to `deno task test:slow`, by what makes them slow. */

const BUILD_AN_INSTALLATION = ["install", "first_start", "common/upgrade"];

const DRIVE_A_LARGE_PROGRAM = ["api/page", "cni/podman"];

const PLAY_THE_MANUAL = ["tools/manual", "cli/demo_ping"];

const WAIT_OUT_TIMEOUTS = [
  "plugin_host/hangs",
  "plugin_host/faults",
  "common/log",
  "tools/plugin_command",
  "tools/plugin_faults",
];

const RUN_REAL_TCP = ["cni/plugin", "ports/kernel/matrix", "real_time/tcp"];

const REPEAT_THOUSANDS_OF_TIMES = [
  "arbiter/lone_frames",
  "control/leaks",
  "datapath/abuse",
  "ports/kernel/guests",
  "tools/planted_bugs",
];

/** Relative to this folder. The longest is first, so that the others run beside it. */
export const SLOW_FILES = [
  ...BUILD_AN_INSTALLATION,
  ...WAIT_OUT_TIMEOUTS,
  ...DRIVE_A_LARGE_PROGRAM,
  ...PLAY_THE_MANUAL,
  ...RUN_REAL_TCP,
  ...REPEAT_THOUSANDS_OF_TIMES,
].map((name) => `${name}_test.ts`);
