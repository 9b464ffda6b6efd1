"""The plugin in napari's menus, and beside other readers and writers."""

from napari_pmace.gui.control.state import DOCKS


def test_the_plugins_menu_opens_all_docks(newcomer):
    viewer = newcomer.viewer
    for _ in range(2):
        menus = {action.text(): action for action in viewer.window.plugins_menu.actions()}
        entry = menus["napari-pmace"].menu().actions()[0]
        assert "all three docks" in entry.text()
        entry.trigger()
        newcomer.wait_for(lambda: len(viewer.window.dock_widgets) == 3)
        assert set(viewer.window.dock_widgets) == {f"{name} (napari-pmace)" for name in DOCKS}
        assert not newcomer.load.visibleRegion().isEmpty()
