import pytest


@pytest.fixture(params=["embedded", pytest.param("spark", marks=pytest.mark.slow)])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param
