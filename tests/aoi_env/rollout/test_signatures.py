import sys

import pytest

from aoi_env.rollout.calling.signatures import signature_of_agent


@pytest.mark.skipif(sys.version_info < (3, 14), reason="Earlier versions evaluate an annotation where it is written.")
def test_an_annotation_may_name_a_type_that_is_imported_only_for_type_checking():
    def agent(observation: Unimported, deterministic: Unimported = False):  # noqa: F821
        pass

    assert signature_of_agent(agent).names("deterministic")
