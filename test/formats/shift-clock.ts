// Loaded into a cluster's processes with `--import`. It moves their date by the `ms` in its URL.
const shiftMs = Number(new URL(import.meta.url).searchParams.get('ms'));
const realNow = Date.now;

Date.now = () => realNow() + shiftMs;
