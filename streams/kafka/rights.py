"""The versions of two requests that make a broker say what the user may do (KIP-430). aiokafka 0.14 has neither."""

from collections.abc import Mapping
from typing import Any

from aiokafka.protocol.admin import DescribeGroupsRequest_v0, DescribeGroupsRequest_v3, DescribeGroupsResponse_v3
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest_v4
from aiokafka.protocol.types import Array, Boolean, Int16, Int32, Schema, String

_OPERATION_BITS = {"Read": 3, "Write": 4, "Create": 5, "Alter": 7, "Describe": 8, "DescribeConfigs": 10}
_TEXT = String("utf-8")


def rights_in(described: Mapping[str, Any]) -> frozenset[str] | None:
    """The operations that are allowed on a described topic or group, or None if the broker did not say."""
    bits = described.get("authorized_operations", 0)
    return frozenset(name for name, bit in _OPERATION_BITS.items() if bits >> bit & 1) if bits > 0 else None


class _MetadataResponseV8(Response):
    API_KEY, API_VERSION = 3, 8
    _PARTITIONS = Array(
        ("error_code", Int16),
        ("partition", Int32),
        ("leader", Int32),
        ("leader_epoch", Int32),
        ("replicas", Array(Int32)),
        ("isr", Array(Int32)),
        ("offline_replicas", Array(Int32)),
    )
    _TOPICS = Array(
        ("error_code", Int16),
        ("topic", _TEXT),
        ("is_internal", Boolean),
        ("partitions", _PARTITIONS),
        ("authorized_operations", Int32),
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", Array(("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT))),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", _TOPICS),
        ("cluster_authorized_operations", Int32),
    )


class _MetadataRequestV8(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE = 3, 8, _MetadataResponseV8
    SCHEMA = Schema(
        ("topics", Array(_TEXT)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
    )


class _DescribeGroupsRequestV3(DescribeGroupsRequest_v3):
    RESPONSE_TYPE = DescribeGroupsResponse_v3  # aiokafka reads the answer as version 2, which lacks the rights


class TopicRightsRequest(Request[MetadataRequest_v4 | _MetadataRequestV8]):
    API_KEY = 3

    def __init__(self, names: list[str]) -> None:
        self._names = names

    def build(self, version: Any) -> Any:
        return version(self._names, False, *((False, True) if version is _MetadataRequestV8 else ()))


class GroupRightsRequest(Request[DescribeGroupsRequest_v0 | _DescribeGroupsRequestV3]):
    API_KEY = 15

    def __init__(self, name: str) -> None:
        self._name = name

    def build(self, version: Any) -> Any:
        return version([self._name], *((True,) if version is _DescribeGroupsRequestV3 else ()))
