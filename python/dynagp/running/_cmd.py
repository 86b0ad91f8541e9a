"""Where in a line for Windows' cmd a text can arrive unchanged, and how it must be written there."""

from __future__ import annotations

import re

# Quotes do not keep cmd, or a batch file that it calls, from acting on these.
_ACTIVE = re.compile(r'["%!^&|<>\x00-\x1f]|\\$')
# What reads its arguments or its input as code. PowerShell does, unless it is given a script by -File.
_AS_CODE = re.compile(
    r"(?i)(?<![\w.-])(?:cmd|call|start|for|forfiles|wsl|ssh|bash|sh)(?:\.exe)?\"?\s|\s-[ce]\s"
    r"|(?<![\w.-])(?:powershell|pwsh)\b(?![^&|]*\s-f(?:ile)?\s)"
)
_PIPED = re.compile(r"(?i)(?<!\|)\|\s*\"?(?:\S*\\)?(?:cmd|powershell|pwsh|python|bash|sh)\b")


def written(command: str, position: int, text: str) -> str | None:
    """The `text` as it must stand at that `position`. None if it would not stay text there."""
    before = command[:position]
    if _ACTIVE.search(text) or _AS_CODE.search(before) or _PIPED.search(command[position:]):
        return None
    if "^" in before or before.count("%") % 2:
        return None
    if before.count('"') % 2:
        return text
    unquoted = re.sub(r'"[^"]*"', "", before)
    if not re.search(r"(?i)(?:^|[\s(@])echo[\s.:][^>]*$", re.split(r"[&|]", unquoted)[-1]):
        return f'"{text}"'
    # echo would print quotes, and a bracket would end the block that it stands in.
    return None if ")" in text and "(" in unquoted else text
