// Keeps one part of the page in step with what it rests on.

// `wanted()` gives all that the part rests on. `load(isStale)` fetches and shows it. One load runs at
// a time, so that a drag through time asks only for where it has got to.
export function follower(wanted, load) {
  let [loaded, running] = [null, null];
  const key = () => JSON.stringify(wanted());

  async function catchUp() {
    while (loaded !== key()) {
      const asked = key();
      loaded = null;
      let abandoned = false;
      await load(() => (abandoned ||= asked !== key()));
      if (!abandoned) loaded = asked;
    }
  }

  return () => (running ??= catchUp().finally(() => (running = null)));
}
