"""`agents` shares its name with the OpenAI Agents SDK, so pip puts the two in one folder."""

from pathlib import Path

FOLDER = Path(__file__).parents[2] / "agents"
# The modules and subpackages of openai-agents 0.28.0. Its others start with an underscore.
SDK_NAMES = """
    agent agent_output agent_tool_input agent_tool_state apply_diff computer decorators editor exceptions extensions
    function_schema guardrail handoffs items lifecycle logger mcp memory model_settings models prompts py realtime repl
    responses_websocket_session result retry run run_config run_context run_error_handlers run_internal run_state
    sandbox stream_events strict_schema testing tool tool_context tool_guardrails tracing usage util version voice
"""


def our_names():
    return {path.name.partition(".")[0].lower() for path in FOLDER.iterdir() if path.name != "__pycache__"}


def test_there_is_no_init_file_or_other_private_name_to_replace_one_of_the_sdks():
    assert "training" in our_names()
    assert [name for name in our_names() if name.startswith("_")] == []


def test_no_module_or_folder_has_a_name_that_the_sdk_uses():
    assert our_names() & set(SDK_NAMES.split()) == set()
