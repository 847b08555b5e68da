const QUANTITY =
  /^\+?(\d{0,30})(?:\.(\d{0,30}))?(?:([KMGTPE])i|([numkMGTPE])|[eE]([-+]?\d{1,2}))?$/;

export const TOO_LARGE = 'a volume must be smaller than 8Pi';

/**
 * The bytes in a Kubernetes quantity, rounded up. Undefined if it is none, or too large to count
 * exactly.
 */
export function bytesOf(quantity: string | undefined): number | undefined {
  const [, whole = '', fraction = '', binary, decimal, exponent = '0'] =
    QUANTITY.exec(quantity ?? '') ?? [];
  if (whole + fraction === '') return undefined;
  const power =
    (decimal ? 3 * ('num kMGTPE'.indexOf(decimal) - 3) : Number(exponent)) - fraction.length;
  const scaled =
    BigInt(whole + fraction) * 1024n ** BigInt(binary ? 'KMGTPE'.indexOf(binary) + 1 : 0);
  const factor = 10n ** BigInt(Math.abs(power));
  const bytes = Number(power >= 0 ? scaled * factor : (scaled + factor - 1n) / factor);
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}
