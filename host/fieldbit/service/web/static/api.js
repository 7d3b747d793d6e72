// Requests to the service. The token lasts as long as the tab.

export class NeedsToken extends Error {}
export class NotFound extends Error {}

export const hasToken = () => sessionStorage.getItem("token") !== null;
export const setToken = (token) => sessionStorage.setItem("token", token);

export async function request(path) {
  const token = sessionStorage.getItem("token");
  if (token && !/^[ -~]+$/.test(token)) throw new NeedsToken();
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const answer = await fetch(path, { headers, cache: "no-store" }).catch(() => {
    throw new Error("The service cannot be reached.");
  });
  if (answer.status === 401) throw new NeedsToken();
  if (!answer.ok) {
    const problem = await answer.json().catch(() => ({}));
    const Kind = answer.status === 404 ? NotFound : Error;
    throw new Kind(problem.detail ?? `The service answered ${answer.status}.`);
  }
  return answer;
}

export async function get(path, parameters = {}) {
  const given = Object.entries(parameters).filter(([, value]) => value !== null && value !== "");
  return (await request(given.length ? `${path}?${new URLSearchParams(given)}` : path)).json();
}

export const bytesOf = (base64) => Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));

export async function download(path, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await request(path)).blob());
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
