"""Silhouettes, contours, chords and the coverage of a rig, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from streamproc.calibration.view import View
from streamproc.cli.main import app
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Parallel
from streamproc.geometry.carving import carve, vetoes
from streamproc.models.diffuse_surface.adviser import Rig
from streamproc.models.diffuse_surface.chords import chord_matrix, upper_bound
from streamproc.models.diffuse_surface.contour import Contour
from streamproc.models.diffuse_surface.hull import Hull, Silhouette
from streamproc.models.diffuse_surface.settings import DiffuseSurfaceSettings
from streamproc.models.diffuse_surface.shots import Light, Shot, pair
from streamproc.models.diffuse_surface.survey import Survey
from support import look_at

UP = (0, 0, 1)
LAYER = BoxGrid(np.array([-1.1, -1.1, -0.05]), np.array([0.01, 0.01, 0.1]), (1, 220, 220), 3.1)


def unit(angle_deg):
    return np.stack([np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))], axis=-1)


def paper_offsets(fov_deg, light_deg):
    """Equations 6 to 11, as printed."""
    fov, light = np.radians([fov_deg, light_deg])
    s_min = 0 if light <= (np.pi - fov) / 2 else np.cos(3 * np.pi / 4 - light / 2 - fov / 4)
    s_max = 1 if light >= (np.pi + fov) / 2 else np.cos(np.pi / 4 - light / 2 + fov / 4)
    return s_min, s_max


def shot(turn_deg, light_deg, fov_deg=30.0, pixels=64, sensor="camera"):
    position, half = np.r_[unit(turn_deg), 0], np.radians(fov_deg) / 2
    if fov_deg:
        camera = look_at(position / np.sin(half), (0, 0, 0), pixels / 2 / np.tan(half), (1, pixels), up=UP)
    else:
        posed = look_at(position, (0, 0, 0), pixels / 2, (1, pixels), up=UP)
        camera = Parallel(posed.K, posed.R, posed.position, posed.shape)
    light, ones = Light(np.zeros(3), np.r_[unit(turn_deg + light_deg), 0]), np.ones((1, pixels))
    return Shot(sensor, camera, light, range(1), ones, 1e-6 * ones)


@pytest.mark.parametrize("fov_deg", [0, 30, 60])
def test_the_adviser_gives_the_papers_formulas(fov_deg):
    angles = np.arange(181)
    rigs = [Rig(fov_deg, angle) for angle in angles]
    expected = [paper_offsets(fov_deg, angle) for angle in angles]
    np.testing.assert_allclose([(r.nearest_offset, r.farthest_offset) for r in rigs], expected, atol=1e-12)
    assert angles[np.diff(expected).argmax()] == rigs[0].best_light_angle_deg == (180 - fov_deg) / 2


@pytest.mark.parametrize("fov_deg", [0, 30, 60])
@pytest.mark.parametrize("light_deg", [0, 30, -60, 100, 150])
def test_measured_coverage_matches_the_papers_formulas(fov_deg, light_deg):
    shots = [shot(turn, light_deg, fov_deg, 4096) for turn in np.arange(24) * 15]
    settings = DiffuseSurfaceSettings(angles=8, max_exit_angle_deg=90)
    circle = Contour.around(unit(np.arange(180) * 2))
    found = Survey.of([(each, each) for each in shots], circle, LAYER, settings).findings()
    s_min, s_max = paper_offsets(fov_deg, abs(light_deg))
    assert found["nearest_offset"] == pytest.approx(s_min, abs=0.015)
    assert found["farthest_offset"] == pytest.approx(s_max, abs=0.015)
    assert found["coverage"] == pytest.approx(s_max - s_min, abs=0.02)
    assert found["field_of_view_deg"] == pytest.approx(fov_deg, abs=0.1)
    assert found["light_angle_deg"] == pytest.approx(abs(light_deg), abs=0.1)
    assert found["centre_observed"] == (s_min == 0) == (not found["warnings"])


def test_advise_names_the_best_angle_and_warns_beyond_it():
    def advise(*words):
        return CliRunner().invoke(app, ["advise", *words])

    assert "best light angle: 75°, with coverage 0.966" in advise("--fov", "30").output
    assert "warning" not in advise("--fov", "30", "--light-angle", "75").output
    assert "centre goes unobserved" in advise("--fov", "30", "--light-angle", "-76").output
    for words in (["--fov", "180"], ["--fov", "nan"], ["--fov", "30", "--light-angle", "181"]):
        assert isinstance(advise(*words).exception, InputError)


def test_lines_cross_a_triangle_where_they_should():
    triangle = Contour.around(np.array([[0.0, 0], [4, 0], [1, 1], [0, 3]]))
    points = np.array([[-1.0, 1], [2, 5], [-1, -1], [5, 5], [1, 1]])
    enter, leave = triangle.cross(points, np.array([[1.0, 0], [0, -2], [1, 0], [1, -1], [0, 0]]))
    np.testing.assert_allclose(enter, [1, 1.75, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(leave, [1 + 8 / 3, 2.5, np.nan, np.nan, np.nan])
    normals = triangle.normals(np.array([[0, 1], [2, 1.5], [3, 0]]))
    np.testing.assert_allclose(normals, [[-1, 0], [0.6, 0.8], [0, -1]], atol=1e-12)
    assert (triangle.area, *triangle.centre) == pytest.approx((6, 4 / 3, 1))
    assert Contour.around(np.array([[0.0, 0], [1, 1], [2, 2]])) is None


def test_chord_lengths_and_the_bound_by_hand():
    grid = BoxGrid(np.zeros(3), np.array([2.0, 1, 1]), (1, 2, 2), 1.0)
    starts, ends = np.array([[0, 0.25], [4, 1.5], [1, 0]]), np.array([[3, 1.75], [0.5, 1.5], [1, 0]])
    matrix, slant = chord_matrix(grid, starts, ends), np.sqrt(1.25)
    expected = [[1.5 * slant, 0, 0.5 * slant, slant], [0, 0, 1.5, 2], [0, 0, 0, 0]]
    np.testing.assert_allclose(matrix.toarray(), expected, rtol=1e-6)
    bound = upper_bound(matrix, np.array([slant, 2.4, 0]))
    np.testing.assert_allclose(bound, [1 / 1.5, np.inf, 1.6, 1], rtol=1e-6)


def image_of(pixels, valid=True):
    camera = look_at((5, 0, 0), (0, 0, 0), shape=pixels.shape, up=UP)
    return View(camera, (pixels * valid).astype(np.float32), np.full(pixels.shape, 1e4) * valid)


@pytest.mark.parametrize("level", [0.2, 3.0])
def test_a_silhouette_has_subpixel_edges_despite_flaws(level):
    cover = np.tile(
        np.clip(np.minimum(np.arange(64) + 0.5 - 10.3, 50.85 - np.arange(64) + 0.5), 0, 1), (9, 1)
    )
    screen = np.tile(np.linspace(1, 1.2, 64), (9, 1))
    pixels = cover * level + (1 - cover) * screen
    pixels[:, 25:32], pixels[4, 2] = screen[:, 25:32], 9  # a label that matches the screen, and a hot pixel
    edges = Silhouette.of(image_of(pixels), image_of(screen)).edges
    np.testing.assert_allclose(edges, [(10.3, 50.85)] * 9, atol=0.02)
    with pytest.raises(InputError, match="does not differ"):
        Silhouette.of(image_of(screen), image_of(screen))


def test_a_drift_of_the_rooms_light_is_not_taken_for_the_object():
    covered = np.tile((np.arange(64) > 20) & (np.arange(64) < 40), (9, 1))
    edges = Silhouette.of(image_of(np.where(covered, 8, 2.1)), image_of(np.full((9, 64), 2.0))).edges
    np.testing.assert_allclose(edges, [(20.5, 39.5)] * 9, atol=0.05)


def test_a_saturated_backlight_still_gives_a_silhouette():
    covered = np.tile((np.arange(64) > 10) & (np.arange(64) < 50), (9, 1))
    edges = Silhouette.of(image_of(0.1 * covered, covered), image_of(0.0 * covered, False)).edges
    np.testing.assert_allclose(edges, [(10.5, 49.5)] * 9)


@pytest.mark.parametrize("allowed_vetoes", [0, 1])
def test_the_hull_is_what_carving_every_point_gives(allowed_vetoes):
    random, hull, masks = np.random.default_rng(1), Hull(LAYER, allowed_vetoes), []
    for turn in range(0, 360, 40):
        silhouette = Silhouette(shot(turn, 0).camera, random.uniform([[8, 45]], [[18, 55]]))
        hull.carve(silhouette)
        masks.append(silhouette.mask())
    lattice = replace(LAYER, voxel=np.array([2.2 / 512, 2.2 / 512, 0.1]), shape=(1, 512, 512))
    left = np.argwhere(carve(lattice, masks, allowed_vetoes)[0])[:, ::-1]
    assert hull.contour().area == pytest.approx(Contour.around((left + 0.5) * 2.2 / 512).area)


def test_a_silhouette_carves_beyond_the_image_unless_the_object_leaves_it():
    covered = np.tile(1.0 * (np.arange(64) > 20), (9, 1))
    silhouette = Silhouette.of(image_of(covered), image_of(0 * covered))
    left, middle, right = (0, -4, 0), (0, 0, 0), (0, 4, 0)
    assert vetoes(np.array([left, middle, right]), [silhouette.mask()]).tolist() == [1, 0, 0]


def test_a_target_pairs_only_with_the_same_pose_light_and_sensor():
    references = [shot(10.3, 60), shot(10, -60), shot(10.05, 60), shot(10, 60, sensor="other"), shot(50, 60)]
    target, alone = shot(10, 60), shot(200, 60)
    assert pair([target, alone], references, 0.1) == [(target, references[2])]
    assert pair([alone], references, 180) == [(alone, references[4])]
    assert pair([shot(10, 30)], references, 180) == []
