// Who is looking, and signing in and out.

import { Refusal, hasToken, json, keepToken } from "./api.js";
import { byId, inputById, messageOf } from "./dom.js";

/**
 * @typedef {{user: string, signed_in: boolean, takes_tokens: boolean, may_watch: boolean,
 *   version: string}} Session
 */

const dialog = /** @type {HTMLDialogElement} */ (byId("sign-in"));

/** @param {SubmitEvent} event */
async function signIn(event) {
  event.preventDefault();
  keepToken(inputById("token").value);
  try {
    await json("api/session");
    location.reload();
  } catch (error) {
    keepToken(null);
    byId("sign-in-note").textContent = messageOf(error);
  }
}

function signOut() {
  keepToken(null);
  location.reload();
}

/**
 * Gives null, and asks for a token, if nothing can be seen without one.
 * @returns {Promise<Session | null>}
 */
export async function startSession() {
  dialog.addEventListener("submit", signIn);
  /** @type {Session | null} */
  const session = await json("api/session").catch((error) => {
    if (error instanceof Refusal && error.status === 401) return null;
    throw error;
  });
  const sign = byId("sign");
  sign.hidden = session !== null && !session.takes_tokens;
  sign.textContent = session?.signed_in ? "Sign out" : "Sign in";
  sign.addEventListener("click", session?.signed_in ? signOut : () => dialog.showModal());
  if (session) {
    byId("user").textContent = `Reading as ${session.user}`;
    byId("user").title = `atlasfs ${session.version}`;
  } else if (hasToken()) {
    signOut();
  } else {
    dialog.showModal();
  }
  return session;
}
