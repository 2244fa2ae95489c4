from reference import worked_example

import torchfbp


def test_belief_plots():
    data = worked_example()
    beliefs = torchfbp.FBP()(data).node_beliefs
    nodes = torchfbp.plot.graph_beliefs(beliefs, data.edge_index).axes[0].collections[1]
    image = torchfbp.plot.image_beliefs(beliefs.T.view(2, 3, 3)).axes[0].images[0]
    assert (
        nodes.get_array().tolist() == image.get_array().flatten().tolist() == beliefs[:, 1].tolist()
    )
