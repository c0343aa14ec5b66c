"""The monitor's main job on the demo's services, however the two were started."""

from harness.servers import wait_until


def outage_letters(api, participants):
    """Returns once the refund provider is back, and its letters wait."""

    def all_six():
        letters = [each for each in api.items("/dead-letters", status="open") if "provider" in each["error"]]
        return letters if len(letters) >= 6 else None

    participants("incident", "start", "refund-outage")
    letters = wait_until(all_six, "the outage's letters", timeout=240)
    participants("incident", "end", "refund-outage")
    return letters


def retry_and_see_the_rollback_end(api, letter):
    path = f"/dead-letters/{letter['id']}"
    assert api.post(f"{path}/retry", json={}).status_code == 202
    saga = letter["saga"]
    wait_until(lambda: api.saga(saga["type"], saga["id"])["state"] == "failed", "the rollback's end", timeout=240)
    assert api.read(path)["status"] == "recovered"
