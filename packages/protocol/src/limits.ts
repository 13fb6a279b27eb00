/** A real request is about 300 bytes. */
export const MAX_REQUEST_BYTES = 16 * 1024;
export const MAX_REVISION_LENGTH = 255;
/** The length of a DNS label. */
export const MAX_NAME_LENGTH = 63;
/** Far below the 4 KiB protocol line at which a NATS server drops the connection. */
export const MAX_SUBJECT_LENGTH = 512;
export const MAX_MESSAGE_LENGTH = 8000;
export const MAX_LINE_LENGTH = 1000;
/** With the longest lines, a progress message stays under NATS's 1 MiB. */
export const MAX_LINES_PER_MESSAGE = 200;
/** Bounds what a lying host can make a client hold. */
export const MAX_HOSTS = 20_000;

/** The output kept for one job. Past it, only a sample and the end are kept. */
export const MAX_JOB_LOG_BYTES = 2 * 1024 * 1024;
export const MAX_JOBS_KEPT = 100;

export const HEARTBEAT_MS = 5000;
/** Outlasts a listener's restart under systemd, which waits 10 s. */
export const SILENCE_MS = 30_000;
/** A client waits this long for a deploy, or longer where a host's own deadlines are later. */
export const OVERALL_DEADLINE_MS = 15 * 60_000;
/** The most that a request may ask for a build or a reboot. */
export const MAX_REQUESTED_TIMEOUT_MS = 24 * 3_600_000;
/** How long a request without an id still counts as a resend once its job has ended. */
export const RESEND_WINDOW_MS = 60_000;
/** By then a request's client has reported the host as silent, and may have deployed something else. */
export const MAX_UNREAD_MS = SILENCE_MS;

/** More than any person starts, so only a runaway script meets it. */
export const MAX_JOB_STARTS_PER_MINUTE = 60;
export const MAX_REQUEST_LINES_PER_SECOND = 200;
/** How far a signed request's time may be from the host's clock, either way. */
export const MAX_CLOCK_SKEW_MS = 2 * 60_000;
export const MAX_SIGNATURES_KEPT = 1000;

/** Bounds how long a client that has died keeps its hosts. */
export const MAX_LEASE_MS = 10 * 60_000;
export const MAX_REASON_LENGTH = 200;

export const MAX_MCP_BODY_BYTES = 1_000_000;
/** A push of a few commits is some kilobytes. */
export const MAX_WEBHOOK_BODY_BYTES = 5 * 1024 * 1024;
export const BODY_DEADLINE_MS = 10_000;
export const MAX_PENDING_PUSHES = 200;
export const MIN_SECRET_LENGTH = 16;

export const USUAL_JOURNAL_LINES = 100;
export const MAX_JOURNAL_LINES = 1000;
export const MAX_UNITS_LISTED = 1000;

export const MAX_SECRET_BYTES = 2 * 1024 * 1024;
/** All values of one push to one host, which a listener holds in memory. */
export const MAX_PUSH_BYTES = 8 * 1024 * 1024;
/** Those values in base64, with their names. */
export const MAX_BOX_BYTES = 1.5 * MAX_PUSH_BYTES;
