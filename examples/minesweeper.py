"""Finding mines with count factors whose tables are learned: the game's rule is never given.

Each cell that shows a number gets one factor on its neighbours. All cells that show the same number
share a table, over how many of those neighbours are mines. At each step half of the training labels
are clamped, and the loss is on the other half.

With --data it runs the ten official splits of the minesweeper graph of Platonov and others (2023),
from a minesweeper.npz or from a folder into which PyG downloads it. Otherwise it generates a board.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from scipy.stats import mannwhitneyu
from torch_geometric.data import Data
from torch_geometric.datasets import HeterophilousGraphDataset
from torch_geometric.utils import to_dense_batch, to_undirected

import torchfbp
from torchfbp.nn import belief_loss

HIDDEN, SIGNS, NEIGHBOURS = 0, 7, 8  # sign k says "k − 1 mines", and the last "or more"


def generated_board(side):
    edge_index = to_undirected(torchfbp.lattice_edges(side, side, neighbours=NEIGHBOURS))
    y = (torch.rand(side**2) < 0.2).long()
    counts = torch.zeros_like(y).index_add(0, edge_index[0], y[edge_index[1]])
    signs = (counts + 1).clamp(max=SIGNS - 1).where(torch.rand(side**2) < 0.5, HIDDEN)
    draw, x = torch.rand(side**2, 1), torch.eye(SIGNS)[signs]
    return Data(x, edge_index, y=y, train_mask=draw < 0.5, test_mask=draw > 0.75)


def public_board(path):
    if path.suffix != ".npz":
        return HeterophilousGraphDataset(str(path), "Minesweeper")[0]
    saved = {name: torch.from_numpy(values) for name, values in np.load(path).items()}
    masks = {f"{part}_mask": saved[f"{part}_masks"].T for part in ("train", "test")}
    edge_index = to_undirected(saved["edges"].T)
    return Data(saved["node_features"], edge_index, y=saved["node_labels"], **masks)


class Sweeper(torch.nn.Module):
    def __init__(self, board):
        super().__init__()
        cell, neighbour = board.edge_index  # sorted by cell
        around = to_dense_batch(neighbour, cell, fill_value=-1, max_num_nodes=NEIGHBOURS)[0]
        signs = board.x.argmax(1)
        self.register_buffer("around", around[signs != HIDDEN])
        self.register_buffer("shown", signs[signs != HIDDEN] - 1)
        self.prior = torch.nn.Parameter(torch.zeros(2))
        self.tables = torch.nn.Parameter(torch.zeros(SIGNS - 1, NEIGHBOURS + 1))

    def forward(self, evidence, sweeps):
        cells = Data(x=self.prior.expand(len(evidence), 2), evidence=evidence)
        model = torchfbp.add_count_factors(cells, self.around, self.tables[self.shown])
        return torchfbp.FBP(1, tol=0, max_iter=sweeps, damping=0.3, backward="unrolled")(model)


def trained(board, known, steps):
    sweeper = Sweeper(board)
    optimiser = torch.optim.Adam(sweeper.parameters(), 0.4, betas=(0.8, 0.9))
    for _ in range(steps):
        clamped = known & (torch.rand(len(known)) < 0.5)
        out = sweeper(board.y.where(clamped, -1), sweeps=6)
        optimiser.zero_grad()
        belief_loss(out, board.y, known & ~clamped).backward()
        optimiser.step()
    return sweeper


@torch.no_grad()
def roc_auc(sweeper, board, clamped, tested):
    logits = sweeper(board.y.where(clamped, -1), sweeps=40).logits[tested]
    odds, is_mine = logits[:, 1] - logits[:, 0], board.y[tested] == 1
    mines, safe = odds[is_mine].numpy(), odds[~is_mine].numpy()
    return 100 * float(mannwhitneyu(mines, safe).statistic) / (len(mines) * len(safe))


@torch.no_grad()
def picture(sweeper, board, rows=14, columns=26):
    """A corner of the board, with no label clamped."""
    side = round(board.num_nodes**0.5)
    beliefs = sweeper(torch.full_like(board.y, -1), sweeps=40).node_beliefs[:, 1]
    beliefs, signs, mines = (
        values.view(side, side)[:rows, :columns] for values in (beliefs, board.x.argmax(1), board.y)
    )
    figure = Figure(figsize=(8, 4.2), layout="compressed")
    ax = figure.subplots()
    colours = LinearSegmentedColormap.from_list("mines", ["white", "darkorange"])
    figure.colorbar(ax.imshow(beliefs, colours, vmin=0, vmax=1), label="belief in a mine")
    for row, column in (signs != HIDDEN).nonzero().tolist():
        ax.text(column, row, int(signs[row, column]) - 1, ha="center", va="center", size=9)
    ax.scatter(*mines.nonzero().T.flip(0), s=190, facecolors="none", edgecolors="black")
    ax.set(title="the numbers that it sees; the true mines are circled", xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="minesweeper.npz, or a folder for PyG")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", default="results/minesweeper.png")
    args = parser.parse_args()
    torch.manual_seed(0)
    board = public_board(args.data) if args.data else generated_board(30 if args.quick else 100)
    scores = []
    for known, tested in zip(board.train_mask.T, board.test_mask.T):
        sweeper = trained(board, known, 25 if args.quick else 60)
        scores.append([roc_auc(sweeper, board, mask, tested) for mask in (known, known & False)])
        print("ROC AUC {:.2f} with the training labels clamped, {:.2f} without".format(*scores[-1]))
    if len(scores) > 1:
        mean, spread = np.mean(scores, 0), np.std(scores, 0, ddof=1)
        print(f"mean    {mean[0]:.2f} ± {spread[0]:.2f}, and {mean[1]:.2f} ± {spread[1]:.2f}")
    prior = torch.distributions.Binomial(NEIGHBOURS, sweeper.prior.softmax(0)[1])
    likeliest = (sweeper.tables + prior.log_prob(torch.arange(NEIGHBOURS + 1))).argmax(1)
    print("mines that it expects around each number:", likeliest.tolist())
    torchfbp.plot.save(picture(sweeper, board), args.out)
    print(f"wrote {args.out}")
